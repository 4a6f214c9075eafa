"""Our own deltas: made in one store, and applied in another that has only the old item."""

import gzip
import io
import json
import random
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocistore
from ocistore.delta import patch
from ocistore.formats.chunks import Bytes, ChunkReader
from ocistore.spec import limits
from ocistore.store.content.layer_index import LayerIndex
from ocistore.transfer.ingest.deltas import PendingDelta
from ocistore.transfer.ingest.gate import ALREADY_ADMITTED
from ocistore.transfer.ingest.install import install
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource
from tests.kit.commands import Cli, overwrite, run
from tests.kit.firmware import INCREMENT, RAW, component, every_kind, prose, squash, write_tree
from tests.kit.images import Layout, digest
from tests.kit.objects import has_object, replace_object
from tests.kit.snapshot import snapshot, stored_files
from tests.kit.tars import directory, file, hard_link, symlink, tar


def noise(seed, size=200_000):
    return random.Random(seed).randbytes(size)


def edited(data):
    return data[:1000] + b"an insertion" + data[1000:90_000] + data[90_100:]


@pytest.fixture
def make_delta(tmp_path):
    """Writes the delta between two sources, from a store of its own."""

    def make(old, new, name="delta"):
        with ocistore.Store(tmp_path / "builder") as builder:
            builder.import_image(old, "app:1")
            builder.import_image(new, "app:2")
            builder.delta("app:1", "app:2", tmp_path / name)
        return tmp_path / name

    return make


def test_a_service_gets_its_exact_layers_and_documents(cli, image, make_delta, tmp_path):
    base = tar(file("base", noise(0)))
    old = image(base, tar(file("app", noise(1))), item_config={"hostname": "old"})
    new = image(base, tar(file("app", edited(noise(1)))), tar(file(".wh.base")), item_config={"hostname": "new"})
    delta = make_delta(old, new)
    assert delta.stat().st_size < 3000
    cli("import", old, "app:1")
    assert cli("import", "-", input=delta.read_bytes()).startswith("Installed app:2")
    assert cli.json("inspect", "app:2")["images"] == Cli(tmp_path / "builder").json("inspect", "app:2")["images"]
    cli("rm", "app:1")
    assert cli.json("verify") == [] and cli("import", delta).startswith("Installed app:2")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("lib/libfoo.so.1.2.3", "lib/libfoo.so.1.10.0"),
        ("numpy-2.2.5.dist-info/RECORD", "numpy-2.2.6.dist-info/RECORD"),
        ("libs/libjpeg-b82026ff.so.62", "libs/libjpeg-8a13c6e0.so.62"),
        ("bin/tool", "usr/sbin/tool"),
    ],
)
def test_the_old_file_is_found_under_another_name(before, after, image, make_delta):
    others = [file(f"{Path(before).parent}/other{n}.txt", noise(n + 1)) for n in range(3)]
    old, new = tar(*others, file(before, noise(0))), tar(*others, file(after, edited(noise(0))))
    assert make_delta(image(old), image(new)).stat().st_size < 3000


def test_a_missing_wrong_or_damaged_base_installs_nothing(cli, image, make_delta):
    old = image(tar(file("a", noise(0))))
    delta = make_delta(old, image(tar(file("a", edited(noise(0))))))
    assert "this needs 'app:1' with the digest sha256:" in cli.fails(3, "import", delta)
    cli("import", image(tar(file("a", "other"))), "app:1")
    assert "has other content" in cli.fails(3, "import", delta)
    assert "wrong base" in cli.fails(6, "import", delta, "--base", "app:1")
    cli("import", old, "renamed:1")
    replace_object(cli.root, noise(0), noise(1))
    before = stored_files(cli.root)
    assert "diff_id" in cli.fails(4, "import", delta)
    assert cli.names() == ["app:1", "renamed:1"] and stored_files(cli.root) == before


@pytest.mark.privileged("mksquashfs")
def test_components_chain_and_keep_every_attribute(store, mount, make_delta, kernel_mount, tmp_path):
    tree = every_kind(tmp_path / "tree")
    images = [squash(tree, name="1.squashfs")]
    for number in (2, 3):
        write_tree(tree, {"random": edited((tree / "random").read_bytes()), f"added{number}": "new"})
        images.append(squash(tree, name=f"{number}.squashfs"))
    store.import_image(images[0], "os:1")
    for number in (2, 3):
        delta = make_delta(images[number - 2], images[number - 1])
        assert delta.stat().st_size < 6000
        store.import_image(delta, f"os:{number}")
        store.remove(f"os:{number - 1}")
    assert snapshot(mount / "items/os/3/rootfs") == snapshot(kernel_mount("-t", "squashfs", "-o", "loop,ro", images[2]))
    assert store.verify() == []


@pytest.mark.needs("mksquashfs")
@pytest.mark.parametrize("fault", ["damaged", "impostor"])
def test_a_component_base_whose_unchanged_files_are_wrong_is_refused(fault, store, make_delta, tmp_path):
    old, new = (squash(write_tree(tmp_path / age, {"same": noise(0), "changed": age})) for age in ("old", "new"))
    delta, whole = make_delta(old, new), old.read_bytes()
    store.import_image(old, "os:1")
    if fault == "damaged":
        overwrite(Path(store.root, "blobs/sha256", digest(whole)[7:]), whole[:5000] + b"rot" + whole[5003:])
    else:
        increment = squash(write_tree(tmp_path / "increment", {"same": noise(1)})).read_bytes()
        claim = {"io.ocistore.content.digest": digest(whole)}
        store.import_image(component(Layout(tmp_path / "claim"), INCREMENT, increment, annotations=claim), "os:2")
        store.remove("os:1")
    with pytest.raises(ocistore.IntegrityError, match="not those that it promises"):
        store.import_image(delta)


@pytest.mark.needs("mksquashfs")
def test_a_components_holes_stay_holes(store, make_delta, tmp_path):
    old, new = (
        squash(write_tree(tmp_path / age, {"sparse": bytes(20 << 20) + age.encode()})) for age in ("old", "new")
    )
    store.import_image(old, "os:1")
    store.import_image(make_delta(old, new))
    assert store.usage().used < 1_000_000 and store.verify() == []


@pytest.mark.needs("mksquashfs")
def test_a_service_delta_passes_over_an_increment_that_stands_for_its_base(store, image, make_delta, tmp_path):
    first, second, third = (image(tar(file("a", text))) for text in "123")
    store.import_image(first, "app:0")
    store.import_image(second, "real:1")
    store.delta("app:0", "real:1", tmp_path / "increment", format="aos")
    store.import_image(tmp_path / "increment", "app:1")
    assert str(store.import_image(make_delta(second, third))) == "app:2"


@pytest.mark.parametrize("after", [edited(noise(0)), b""])
def test_a_raw_image_is_patched(after, store, make_delta, tmp_path):
    old = component(Layout(tmp_path / "old"), RAW, gzip.compress(noise(0)))
    delta = make_delta(old, component(Layout(tmp_path / "new"), RAW, gzip.compress(after)))
    store.import_image(old, "boot:1")
    store.import_image(delta)
    assert delta.stat().st_size < 3000 and has_object(store.root, after)


@pytest.mark.privileged("mkfs.ext4")
def test_a_delta_that_needs_eviction_never_evicts_its_base(image, make_delta, disk):
    old = image(tar(file("a", noise(0, 3_000_000))))
    delta = make_delta(old, image(tar(file("a", edited(noise(0, 3_000_000))))))
    cli = Cli(disk(14, "-O", "^has_journal") / "store")
    cli("import", old, "app:1")
    cli("import", image(tar(file("b", noise(1, 8_000_000)))), "other:1")
    cli("retire", "app:1")
    cli("retire", "other:1")
    cli("import", delta)
    assert cli.names() == ["app:1", "app:2"] and cli.json("verify") == []


_contents = st.builds(
    lambda seed, size, tail: prose(seed, size) + tail,
    st.integers(0, 2),
    st.sampled_from([0, 9, 5000]),
    st.binary(max_size=3),
)
_paths = st.builds(
    "{}/{}".format, st.sampled_from(["d", "d-1.0", "d-1.1", "d/e"]), st.sampled_from(["f", "f.1", "f.2", "g"])
)
_members = st.one_of(
    st.builds(
        file, _paths, _contents, st.sampled_from([0o644, 0o4755]), uid=st.integers(0, 1), mtime=st.integers(0, 2)
    ),
    st.builds(file, _paths, _contents, xattrs=st.just({"user.k": b"\0"})),
    st.builds(symlink, _paths, st.just("target")),
    st.builds(directory, _paths),
    st.builds(file, st.sampled_from([".wh.d", "d/.wh.f", "d/.wh..wh..opq"])),
)
_layers = st.lists(_members, max_size=8).map(lambda members: tar(*members, file("h", "x"), hard_link("i", "h")))


@pytest.mark.parametrize("as_component", [False, pytest.param(True, marks=pytest.mark.needs("mksquashfs"))])
@settings(max_examples=20)
@given(old=st.lists(_layers, max_size=3), new=st.lists(_layers, max_size=3))
def test_the_delta_of_two_trees_gives_the_second(as_component, old, new):
    with (
        tempfile.TemporaryDirectory() as work,
        ocistore.Store(f"{work}/a") as builder,
        ocistore.Store(f"{work}/b") as unit,
    ):
        for version, layers in (("1", old), ("2", new)):
            source = Layout(f"{work}/{version}")
            builder.import_image(source.tag(source.manifest(*layers)), f"app:{version}")
            if as_component:
                source = builder.export(f"app:{version}", f"squashfs:{work}/{version}.squashfs").destination
                builder.import_image(source, f"app:{version}")
            if version == "1":
                unit.import_image(source, "app:1")
        builder.delta("app:1", "app:2", f"{work}/delta")
        unit.import_image(f"{work}/delta")
        unit.remove("app:1")
        for name, store in (("expected", builder), ("found", unit)):
            store.export("app:2", f"tar:{work}/{name}")
        assert Path(work, "found").read_bytes() == Path(work, "expected").read_bytes() and unit.verify() == []


@pytest.mark.parametrize("shift", [0, 100, 70_000, -70_000])
def test_a_file_of_many_windows_is_followed_as_its_content_moves(shift, monkeypatch):
    monkeypatch.setattr(patch, "WINDOW", 8192)
    monkeypatch.setattr(patch, "_MARGIN", 4096)
    old = noise(0, 300_000)
    new = old[:50_000] + bytes(max(0, shift)) + old[50_000 - min(0, shift) :]
    sink = io.BytesIO()
    patch.write_patch(sink, Bytes(old), len(old), [new])
    written = sink.getvalue()
    assert b"".join(patch.read_patch(ChunkReader([written]), Bytes(old), len(old), len(new))) == new
    assert len(gzip.compress(written)) < 20_000


@pytest.mark.needs("mksquashfs")
@pytest.mark.parametrize("kind", ["service", "component"])
def test_mutations_give_our_own_errors_or_the_right_tree(kind, store, image, make_delta, tmp_path):
    trees = [
        {"same": "s", "d/patched": prose(0, 3000)},
        {"same": "s", "d/patched": prose(0, 3000)[9:] + b"x", "new": "n"},
    ]
    if kind == "service":
        old, new = (image(tar(*(file(*pair) for pair in files.items()))) for files in trees)
    else:
        old, new = (squash(write_tree(tmp_path / str(n), files)) for n, files in enumerate(trees))
    store.import_image(old, "app:1")
    store.import_image(new, "expected:1")
    command = sys.executable, "-m", "tests.kit.mutations", "delta", make_delta(old, new), 600, store.root
    assert json.loads(run(*command))["refused"] > 400 and store.verify() == []


def test_large_framing_is_inflated_once_for_all_its_windows(store, image, make_delta, monkeypatch):
    monkeypatch.setattr(patch, "WINDOW", 1 << 20)
    monkeypatch.setattr(patch, "_MARGIN", 1 << 19)
    members = [file(f"{n}", pax={"comment": prose(n % 3, 100_000).hex()}) for n in range(80)]
    old, new = image(tar(*members)), image(tar(*members[:70], file("new", "new"), *members[70:]))
    delta, inflated, framing = make_delta(old, new), [], LayerIndex.framing
    store.import_image(old, "app:1")
    monkeypatch.setattr(LayerIndex, "framing", lambda index: inflated.append(index.diff_id) or framing(index))
    store.import_image(delta)
    assert len(inflated) == 1 and delta.stat().st_size < 20_000 and store.verify() == []


def test_two_deltas_of_large_files_go_into_one_install(store, tmp_path):
    sources = {}
    with ocistore.Store(tmp_path / "builder") as builder:
        for seed, name in enumerate("ab"):
            for version, data in (("1", noise(seed, 1_200_000)), ("2", edited(noise(seed, 1_200_000)))):
                (raw := tmp_path / "raw.img").write_bytes(data)
                for each in (builder, store) if version == "1" else (builder,):
                    each.import_image(raw, f"{name}:{version}", type="component")
            data = Path(builder.delta(f"{name}:1", f"{name}:2", tmp_path / name).destination).read_bytes()
            sources[name] = DeltaSource(lambda data=data: [data], len(data))
    options = ImportOptions(ALREADY_ADMITTED)
    install(store._store, [PendingDelta(store._store, each, each.name(), options) for each in sources.values()])
    assert list(map(str, store.items())) == ["a:1", "a:2", "b:1", "b:2"] and store.verify() == []


def test_a_delta_with_more_headers_than_the_limit_is_neither_made_nor_applied(store, image, tmp_path, monkeypatch):
    for version in "12":
        store.import_image(image(tar(file("a", version))), f"app:{version}")
    store.delta("app:1", "app:2", tmp_path / "delta")
    monkeypatch.setattr(limits, "DELTA_FRAMING", 511)
    with pytest.raises(ocistore.LimitError, match="headers"):
        store.delta("app:1", "app:2", tmp_path / "another")
    store.remove("app:2")
    with pytest.raises(ocistore.LimitError, match="headers"):
        store.import_image(tmp_path / "delta")
    assert not (tmp_path / "another").exists() and len(store.items()) == 1
