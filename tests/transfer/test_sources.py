import bz2
import gzip
import json
import lzma

import pytest

from ocistore import FormatError, IntegrityError, LimitError, NotFoundError, UsageError
from tests.kit.commands import run
from tests.kit.images import CONFIG, HOST, LAYER, digest
from tests.kit.snapshot import outline, stored_files
from tests.kit.tars import file, hard_link, symlink, tar

LAYERS = tar(file("a", "one"), file("gone")), tar(file("b", "two"), file(".wh.gone"))


def diff_ids(store, item):
    return [layer.diff_id for layer in store.inspect(item).images[0].layers]


@pytest.mark.needs("skopeo")
@pytest.mark.parametrize("spelled", [True, False], ids=["spelled", "recognised"])
@pytest.mark.parametrize(
    ("transport", "reference", "flags", "name"),
    [
        ("oci", ":2", ["--dest-compress-format=zstd", "--dest-compress"], "copy:2"),
        ("oci-archive", ":2", [], "copy:2"),
        ("docker-archive", ":example.com/app:3", [], "example.com/app:3"),
        ("dir", "", [], "copy:latest"),
        ("dir", "", ["--format=v2s2"], "copy:latest"),
    ],
)
def test_what_skopeo_writes_is_imported_under_its_own_name(
    store, image, tmp_path, transport, reference, flags, name, spelled
):
    destination = f"{transport}:{tmp_path}/copy{reference}"
    run("skopeo", "--insecure-policy", "copy", *flags, f"oci:{image(*LAYERS)}:1", destination)
    assert str(store.import_image(destination if spelled else tmp_path / "copy")) == name
    assert diff_ids(store, name) == list(map(digest, LAYERS)) and store.verify() == []


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_an_archive_is_read_from_a_pipe(cli, image, tmp_path, compress):
    run("tar", "-C", image(*LAYERS), "-cf", tmp_path / "a.tar", ".")
    data = compress((tmp_path / "a.tar").read_bytes())
    assert "give it one" in cli.fails(2, "import", "-", input=data)
    assert cli.json("import", "-", "piped:1", input=data)["name"] == "piped"


def docker_save(*images):
    """As Docker before 25 wrote it: a repeated layer is a symlink. One layer is gzipped, as some tools leave it."""
    config = json.dumps({"architecture": HOST, "rootfs": {"diff_ids": [digest(LAYERS[n]) for n in (0, 1, 0)]}})
    entry = {"Config": f"{digest(config.encode())[7:]}.json", "Layers": [f"{n}/layer.tar" for n in range(3)]}
    return tar(
        file("0/layer.tar", LAYERS[0]),
        file("1/layer.tar", gzip.compress(LAYERS[1])),
        symlink("2/layer.tar", "../0/layer.tar"),
        file(entry["Config"], config),
        file("manifest.json", json.dumps([entry | {"RepoTags": tags} for tags in images])),
    )


def test_docker_save_is_read_through_its_manifest(store, tmp_path):
    (tmp_path / "saved.tar.gz").write_bytes(gzip.compress(docker_save(None)))
    assert str(store.import_image(tmp_path / "saved.tar.gz")) == "saved:latest"
    assert diff_ids(store, "saved") == [digest(LAYERS[n]) for n in (0, 1, 0)]


def test_docker_25_is_read_through_its_manifest_too(store, image, tmp_path):
    layout = image(*LAYERS, codec="")
    manifest = layout.read(layout.entries[0])
    config, *layers = (f"blobs/sha256/{entry['digest'][7:]}" for entry in [manifest["config"], *manifest["layers"]])
    (layout.path / "manifest.json").write_text(json.dumps([{"Config": config, "Layers": layers, "RepoTags": ["a:25"]}]))
    run("tar", "-C", layout, "-cf", tmp_path / "a.tar", ".")
    assert str(store.import_image(tmp_path / "a.tar")) == "a:25"


def test_several_images_are_listed_until_one_is_named(store, layout, tmp_path):
    (tmp_path / "two.tar").write_bytes(docker_save(["a:1"], ["docker.io/library/b:2"]))
    layout.tag(layout.manifest(LAYERS[0]), "x").tag(layout.manifest(LAYERS[1]), "y")
    with pytest.raises(UsageError, match="'x', 'y'"):
        store.import_image(layout)
    with pytest.raises(NotFoundError, match="it has 'x', 'y'"):
        store.import_image(f"oci:{layout}:z")
    assert str(store.import_image(f"docker-archive:{tmp_path}/two.tar:b:2")) == "b:2"
    assert str(store.import_image(f"oci:{layout}:y", "app")) == "app:y"


@pytest.mark.privileged
def test_other_projects_docker_archives_give_their_known_results(testdata, store, mount):
    def rootfs(name, reference=""):
        store.import_image(
            f"docker-archive:{testdata}/docker-save/{name}.tar{reference}", f"{name}:1", all_platforms=True
        )
        return outline(mount / "items" / name / "1/rootfs")

    assert list(rootfs("whiteout_image")) == ["bar.txt"]
    overwritten = rootfs("overwritten_file")
    assert list(overwritten) == ["bar.txt", "foo.txt"] and overwritten["foo.txt"] == "-> bar.txt"
    assert set(rootfs("test_link", ":bazel/v1/tarball:test_image_3")) == {"foo", "bar", "test"}
    with pytest.raises(UsageError, match="several images"):
        rootfs("test_link")
    with pytest.raises(FormatError, match=r"no manifest\.json"):
        rootfs("no_manifest")


def test_the_platform_is_chosen_through_nested_indexes_past_attestations(store, layout):
    attestation = layout.blob("application/vnd.oci.image.manifest.v1+json", b"junk")
    arm = layout.index(*(layout.for_platform(f"linux/arm/v{n}") for n in (5, 7, 6)))
    unknown = attestation | {"platform": {"os": "unknown", "architecture": "unknown"}}
    layout.tag(layout.index(unknown, arm, layout.for_platform("Linux/aarch64")))
    assert store.import_image(layout, "a:1", platform="linux/arm/v6").platforms == ("linux/arm/v6",)
    assert store.import_image(layout, "a:1", platform="linux/arm64/v8").platforms == ("linux/arm/v6", "linux/arm64")
    everything = store.import_image(layout, "b:1", platform="linux/arm", all_platforms=True)
    assert everything.platforms == ("linux/arm/v7", "linux/arm/v6", "linux/arm/v5", "linux/arm64")
    with pytest.raises(NotFoundError, match="no manifest for linux/s390x; it has linux/arm/v5"):
        store.import_image(layout, platform="s390x")


def test_a_layouts_own_index_may_list_the_platforms(store, layout):
    layout.tag(layout.for_platform("linux/riscv64"), None).tag(layout.for_platform(f"linux/{HOST}"), None)
    item = store.import_image(layout, "aos:1")
    assert (item.platforms, item.digest) == ((f"linux/{HOST}",), digest((layout.path / "index.json").read_bytes()))


def test_the_bytes_decide_the_compression_and_the_empty_blob_is_no_layer(store, layout):
    empty = {"mediaType": "application/vnd.oci.empty.v1+json", "digest": digest(b"{}"), "size": 2}
    blobs = [layout.blob(LAYER + "+zstd", gzip.compress(LAYERS[0])), empty]
    store.import_image(layout.tag(layout.manifest(LAYERS[0], blobs=blobs)), "a:1")
    assert diff_ids(store, "a") == [digest(LAYERS[0])]


def flipped_bit(layout):
    layout.tag(layout.manifest(*LAYERS))
    data = bytearray(layout.file(layout.layers[1]).read_bytes())
    data[30] ^= 1
    layout.file(layout.layers[1]).write_bytes(data)


def resized(change):
    def spoil(layout):
        layout.tag(layout.manifest(*LAYERS))
        layout.file(layout.layers[1]).write_bytes(change(layout.file(layout.layers[1]).read_bytes()))

    return spoil


def missing_blob(layout):
    layout.tag(layout.manifest(*LAYERS))
    layout.file(layout.layers[1]).unlink()


def deep_nesting(layout):
    entry = layout.manifest()
    for _ in range(9):
        entry = layout.index(entry)
    layout.tag(entry)


def wide_nesting(layout):
    entry = layout.manifest()
    for _ in range(7):
        entry = layout.index(*[entry] * 100)
    layout.tag(entry)


def manifest_with(*layers, **options):
    return lambda layout: layout.tag(layout.manifest(*layers, **options))


BAD_IMAGES = [
    (flipped_bit, IntegrityError, "layer 2 of 2 .*digest should be"),
    (resized(lambda data: data[:-9]), IntegrityError, "cut short"),
    (resized(lambda data: data + b"x"), IntegrityError, "longer than"),
    (missing_blob, NotFoundError, "blob sha256:.* is missing"),
    (manifest_with(LAYERS[0], config={"rootfs": {"diff_ids": [digest(b"x")]}}), IntegrityError, "diff_id should be"),
    (manifest_with(LAYERS[0], config={"rootfs": {}}), IntegrityError, "0 diff_ids"),
    (manifest_with(LAYERS[0][:513]), FormatError, "cut short"),
    (manifest_with(LAYERS[0], tar(hard_link("a", "absent"))), FormatError, "hard link"),
    (manifest_with(LAYERS[0], item_config={"quotas": {"ramLimit": "much"}}), FormatError, r"quotas\.ramLimit"),
    (manifest_with(LAYERS[0], config={"architecture": "s390x"}), NotFoundError, "--platform"),
    (manifest_with(b"", blobs=[{"digest": "sha256:../../index.json", "size": 1}]), FormatError, "not a digest"),
    (
        manifest_with(b"x", blobs=[{"mediaType": "text/x", "digest": digest(b"x"), "size": 1}]),
        FormatError,
        "media type",
    ),
    (manifest_with(*[b""] * 501), LimitError, "number of layers"),
    (lambda layout: layout.tag(layout.manifest() | {"size": 10**9}), LimitError, "past the limit"),
    (lambda layout: layout.tag(layout.blob(CONFIG, b"{broken")), FormatError, "not JSON"),
    (lambda layout: None, FormatError, "not an image"),
    (deep_nesting, LimitError, "nesting"),
    (wide_nesting, LimitError, "number of manifests"),
]


@pytest.mark.parametrize(("spoil", "error", "message"), BAD_IMAGES, ids=[case[2] for case in BAD_IMAGES])
def test_a_bad_image_gets_one_error_and_the_store_stays_as_it_was(store, image, layout, spoil, error, message):
    store.import_image(image(tar(file("earlier", "content"))), "app:1")
    before = store.items(), stored_files(store.root)
    spoil(layout)
    with pytest.raises(error, match=message):
        store.import_image(layout, "app:1")
    assert (store.items(), stored_files(store.root)) == before


@pytest.mark.parametrize("compress", [bytes, lzma.compress, bz2.compress])
def test_every_name_in_a_docker_archive_is_installed_or_reported(compress, cli, tmp_path):
    (saved := tmp_path / "saved").write_bytes(compress(docker_save(["a:1", "a:stable"], ["b:2"])))
    assert b"'a:stable', 'b:2'" in cli.attempt("import", saved, "own:1").stderr and cli.names() == ["own:1"]
    assert cli("import", saved).count("Installed") == 3 and cli.names() == ["a:1", "a:stable", "b:2", "own:1"]


def test_a_plain_rootfs_tar_comes_in_as_it_goes_out(cli, image, tmp_path):
    cli("import", image(*LAYERS), "app:1")
    cli("export", "app", f"tar:{tmp_path}/rootfs.tar")
    cli("import", f"tar:{tmp_path}/rootfs.tar")
    cli("import", "tar:-", "piped:1", input=gzip.compress((tmp_path / "rootfs.tar").read_bytes()))
    assert cli.json("diff", "app", "rootfs", "--times") == cli.json("diff", "app", "piped", "--times") == []
    assert "tar:" in cli.fails(1, "import", tmp_path / "rootfs.tar")


def test_an_old_docker_config_is_an_image_and_an_empty_one_an_artifact(cli, layout):
    manifest = layout.read(layout.manifest(LAYERS[0]))
    old = manifest | {"mediaType": (kind := "application/vnd.docker.distribution.manifest.v2+json")}
    layout.tag(layout.blob(kind, old | {"config": old["config"] | {"mediaType": "application/octet-stream"}}), "old")
    empty = layout.blob("application/vnd.oci.empty.v1+json", b"{}")
    layout.tag(layout.blob(manifest["mediaType"], manifest | {"config": empty, "artifactType": "text/x"}), "artifact")
    assert cli("import", f"oci:{layout}:old").startswith("Installed")
    assert "an artifact of type 'text/x'" in cli.fails(1, "import", f"oci:{layout}:artifact")


def test_an_entry_with_another_kind_of_digest_is_passed_over(store, layout):
    other = layout.for_platform("linux/s390x") | {"digest": "sha512:" + "0" * 128}
    layout.tag(layout.index(other, layout.for_platform(f"linux/{HOST}")))
    assert store.import_image(layout, "app:1").platforms == (f"linux/{HOST}",)


def test_a_storage_past_the_limit_is_refused_at_once(cli, image):
    assert "storageLimit" in cli.fails(1, "import", image(item_config={"quotas": {"storageLimit": 2**40 + 1}}), "a:1")
