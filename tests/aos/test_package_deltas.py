"""Deltas that `publish` writes beside its packages, and that `apply` takes in their place."""

import gzip
import json
import os
import random

import pytest

import ocistore
from tests.kit import servers
from tests.kit.commands import Cli
from tests.kit.firmware import RAW, component, squash, write_tree
from tests.kit.images import Layout
from tests.kit.objects import has_object, make_format_1, replace_object
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar
from tests.kit.units import reported

pytestmark = pytest.mark.needs("openssl")
SIZE = 200_000


def content(seed, version):
    data = random.Random(seed).randbytes(SIZE)
    return data[:999] + f"version {version}".encode() + data[999:]


class Rig:
    """A builder that has three versions, and a unit that it publishes to."""

    def __init__(self, builder, unit, cloud, web):
        self.builder, self.unit, self.cloud, self.web, self.pki = builder, unit, cloud, web, cloud.pki
        self.path = cloud.directory / "desired-status.json"

    def publish(self, *items, bases=()):
        flags = [word for base in bases for word in ("--delta-from", base)]
        keys = "--key", self.pki.signer.key, "--chain", self.pki.signer.cert, "--chain", self.pki.intermediate.cert
        Cli(self.builder.root)("publish", *items, *flags, "--to", self.path.parent, *keys, "--unit", self.pki.unit.cert)
        return json.loads(self.path.read_text())

    def apply(self, status=None):
        """Returns the bytes of packages that were sent, and what the unit said."""
        if status:
            self.path.write_text(json.dumps(status))
        self.web.sent = -self.path.stat().st_size
        result = Cli(self.unit.root).attempt("apply", f"{self.cloud.url}/{self.path.name}", *self.pki.flags)
        assert result.returncode == 0 and os.listdir(f"{self.unit.root}/download") == [], result.stderr
        return self.web.sent, result.stderr.decode()

    def has(self, item):
        ours, theirs = (store.inspect(item).images[0] for store in (self.unit, self.builder))
        is_same = (ours.content_digest, ours.item_config) == (theirs.content_digest, theirs.item_config)
        return is_same and self.unit.verify(item) == [] and set(reported(self.unit).values()) == {"installed"}


@pytest.fixture
def rig(store, image, cloud, web, tmp_path):
    for version in "123":
        layers = tar(file("same", content(0, 0))), *(tar(file(name, content(name, version))) for name in ("lib", "app"))
        store.import_image(image(*layers, item_config={"hostname": f"v{version}"}), f"app:{version}")
    with ocistore.Store(tmp_path / "unit") as unit:
        yield Rig(store, unit, cloud, web)


@pytest.mark.parametrize("base", ["app:1", "app:2", "pulled by hand"])
def test_a_unit_with_any_of_the_bases_downloads_only_deltas(base, rig, tmp_path):
    if base == "pulled by hand":
        rig.unit.import_image(rig.builder.export("app:1", f"oci-archive:{tmp_path}/old").destination, "renamed:0")
    else:
        rig.apply(rig.publish(base))
    status = rig.publish("app:3", bases=["app:1", "app:2"])
    planned = rig.unit.apply(rig.path, ca=rig.pki.root.cert, key=rig.pki.unit.key, dry_run=True).download
    assert rig.apply(status) == (planned, "") and planned < 6000 and rig.has("app:3")
    assert files_of(rig.unit, "app:3") == files_of(rig.builder, "app:3")
    assert rig.apply(rig.publish("app:3")) == (0, "")


def test_a_delta_gives_the_very_items_that_the_packages_give(rig, tmp_path):
    rig.apply(rig.publish("app:1"))
    rig.apply(rig.publish("app:2", bases=["app:1"]))
    with ocistore.Store(tmp_path / "new unit") as new:
        sent, _ = Rig(rig.builder, new, rig.cloud, rig.web).apply()
        assert sent > 3 * SIZE and len(new.items()) == 3
        for item in new.items():
            assert (item.digest, new.inspect(item).images) == (
                rig.unit.inspect(item).digest,
                rig.unit.inspect(item).images,
            )


def test_deltas_are_sealed_like_packages_and_change_nothing_else(rig):
    plain, status = rig.publish("app:2"), rig.publish("app:2", bases=["app:1"])
    (delta,) = status["services"][0].pop("ocistoreDeltas")
    assert status.keys() == plain.keys() and status["services"][0].keys() == plain["services"][0].keys()
    assert delta.keys() == {"base", "urls", "size", "sha256", "sha512", "signs", "decryptionInfo"}
    assert delta.items() >= rig.cloud.checksums(rig.cloud.file(delta)).items()
    assert b"ocistore-delta" not in rig.cloud.file(delta).read_bytes()


def spoil_base(rig, _):
    replace_object(rig.unit.root, content("app", 1), bytes(len(content("app", 1))))


def swap_in_another(rig, delta):
    delta |= rig.publish("app:3", bases=["app:1"])["services"][0]["ocistoreDeltas"][0]


TROUBLES = {
    "missing": (lambda rig, delta: rig.cloud.file(delta).unlink(), "404"),
    "damaged": (lambda rig, delta: rig.cloud.file(delta).write_bytes(bytes(delta["size"])), "checksum"),
    "unsigned": (lambda _, delta: delta.pop("signs"), "not signed"),
    "badly signed": (
        lambda rig, delta: delta["signs"].update(value=rig.cloud.seal(b"")["signs"]["value"]),
        "signature",
    ),
    "of another version": (swap_in_another, "another package"),
    "from a damaged base": (spoil_base, "diff_id"),
    "from a base that has lost a file": (
        lambda rig, _: replace_object(rig.unit.root, content("app", 1), None),
        "missing",
    ),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_any_trouble_with_a_delta_falls_back_to_the_package(trouble, rig):
    rig.apply(rig.publish("app:1"))
    status, (cause, words) = rig.publish("app:2", bases=["app:1"]), TROUBLES[trouble]
    cause(rig, status["services"][0]["ocistoreDeltas"][0])
    sent, said = rig.apply(status)
    assert "fetching app:2 whole" in said and words in said and rig.has("app:2")
    assert SIZE < sent < (2.1 if "base" in trouble else 1.1) * SIZE


def test_a_delta_waits_for_its_trigger_and_is_not_downloaded_twice(rig):
    rig.apply(rig.publish("app:1"))
    rig.path.write_text(json.dumps(rig.publish("app:2", bases=["app:1"]) | {"sotaSchedule": {"type": "trigger"}}))
    assert rig.unit.apply(f"{rig.cloud.url}/{rig.path.name}", ca=rig.pki.root.cert, key=rig.pki.unit.key).waiting
    rig.web.sent = 0
    rig.unit.apply(trigger=True)
    assert rig.web.sent == 0 and rig.has("app:2")


@pytest.mark.parametrize("form", [pytest.param("squashfs", marks=pytest.mark.needs("mksquashfs")), "raw"])
def test_components_follow_a_chain_of_deltas(form, rig, tmp_path):
    for version in "123":
        if form == "raw":
            source = component(Layout(tmp_path / version), RAW, gzip.compress(content("os", version)))
        else:
            source = squash(write_tree(tmp_path / version, {"same": content(0, 0), "os": content("os", version)}))
        rig.builder.import_image(source, f"os:{version}")
    rig.apply(rig.publish("os:1", "app:1"))
    for old, new in ("12", "23"):
        sent, said = rig.apply(rig.publish(f"os:{new}", f"app:{new}", bases=[f"os:{old}", f"app:{old}"]))
        assert sent < 8000 and not said and rig.has(f"os:{new}") and rig.has(f"app:{new}")
    if form == "raw":
        assert has_object(rig.unit.root, content("os", 3))
    else:
        assert files_of(rig.unit, "os:3") == files_of(rig.builder, "os:3")


def test_a_base_must_belong_to_one_of_the_items(rig, image):
    for name in ("other:1", "third:1"):
        rig.builder.import_image(image(tar(file(name))), name)
    options = {
        "to": rig.path.parent,
        "key": rig.pki.signer.key,
        "chain": rig.pki.signer.cert,
        "units": rig.pki.unit.cert,
    }
    with pytest.raises(ocistore.UsageError, match="third:1 is no version"):
        rig.builder.publish("app:2", "other:1", delta_from="third:1", **options)
    assert os.listdir(rig.path.parent) == []


@pytest.mark.needs("docker-registry")
@pytest.mark.parametrize("is_damaged", [False, True])
def test_protocol_7_takes_a_registrys_delta(is_damaged, rig, serve, tmp_path):
    with servers.registry(tmp_path / "registry") as host:
        front = serve(lambda request: request.reply(*request.relayed(host)))
        for version, bases in (("1", []), ("2", ["app:1"])):
            digest = rig.builder.export(f"app:{version}", f"docker://{host}/app", delta_from=bases).digest
            status = {"items": [{"item": {"id": "app"}, "version": version, "indexDigest": digest}]}
            if bases and is_damaged:
                spoil_base(rig, None)
            front.sent = 0
            rig.unit.apply(rig.cloud.write(status), registry=f"{front.host}/{{id}}", allow_unsigned=True)
    assert (front.sent > SIZE) == is_damaged and rig.has("app:2")


@pytest.mark.privileged("mkfs.ext4", "mksquashfs")
def test_a_component_whose_delta_would_not_fit_comes_whole(store, cloud, web, disk, tmp_path):
    for version in "12":
        tree = {"same": content(0, 0), "large": b"a line of text\n" * 700_000 + version.encode()}
        store.import_image(squash(write_tree(tmp_path / version, tree)), f"os:{version}")
    make_format_1(root := disk(8) / "unit")  # There a delta's changed files are stored uncompressed.
    with ocistore.Store(root) as unit:
        rig = Rig(store, unit, cloud, web)
        rig.apply(rig.publish("os:1"))
        assert "fetching os:2 whole" in rig.apply(rig.publish("os:2", bases=["os:1"]))[1] and rig.has("os:2")
