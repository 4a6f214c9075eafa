"""Importing deployment bundles."""

import gzip
import json
import random
import tarfile
from itertools import starmap

import pytest

from ocistore import FormatError
from ocistore.aos.deployment.config import parse_bundle_config
from ocistore.formats import compression
from ocistore.spec.names import ItemName
from tests.kit import keys
from tests.kit.bundles import COMPONENT, LAYER, SERVICE, Project
from tests.kit.commands import run
from tests.kit.firmware import FULL, squash, write_tree
from tests.kit.images import HOST, busybox_layer
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar


@pytest.fixture(scope="module")
def developer(tmp_path_factory):
    made = keys.identity(
        tmp_path_factory.mktemp("developer"), "developer", extensions=["subjectAltName=URI:urn:aos:domain:localhost"]
    )
    run(
        "openssl",
        "pkcs12",
        "-export",
        "-passout",
        "pass:",
        "-inkey",
        made.key,
        "-in",
        made.cert,
        "-out",
        made.key.with_suffix(".p12"),
    )
    return made


@pytest.fixture
def sign(developer, tmp_path):
    return Project(tmp_path, developer.key.with_suffix(".p12")).sign


@pytest.mark.privileged("aos-signer", "openssl", "runc", "busybox")
def test_a_bundle_imports_and_runs(sign, developer, cli, tmp_path):
    bundle = sign(SERVICE, LAYER)
    imported = cli.configure(runtimeDir=str(tmp_path / "run")).json("import", bundle, "--cert", developer.cert)
    assert (imported["name"], [each["type"] for each in imported["others"]]) == ("hello", ["layer"])
    assert cli("run", "hello") == "hello image edge first state\n"
    config = cli.json("inspect", "hello")["images"][0]["itemConfig"]
    assert config["quotas"] == {"cpuDMIPSLimit": 5000, "ramLimit": 2**26, "stateLimit": 10_000, "uploadSpeed": 10_000}
    assert config["allowedConnections"] == {"peer/80/tcp": {}} and cli.json("verify") == []
    again = cli.attempt("import", "-", "--json", input=bundle.read_bytes())
    assert b"unverified" in again.stderr and json.loads(again.stdout)["digest"] == imported["digest"]


@pytest.mark.needs("aos-signer", "openssl", "busybox")
def test_what_a_bundle_says_of_starting_reaches_the_item_config_and_the_published_status(sign, store, pki, tmp_path):
    helper = f"""
  - identity: {{type: service, codename: helper}}
    version: 1.0.0
    sourceFolder: hello
    images: [{{sourceFolder: native, archInfo: {{architecture: {HOST}}}, cmd: /app/x}}]
    configuration: {{baseLayerIsNodeRootfs: false, instances: {{minInstances: 2, priority: 7, labels: [gpu]}}}}
    dependencies: [{{identity: {{type: service, codename: hello}}, versions: ">=1.0.0", condition: healthy}}]
"""
    store.import_image(sign(SERVICE, LAYER, helper))
    config = store.inspect("helper").images[0].item_config
    assert (config["dependencies"], config["baseLayerIsNodeRootfs"]) == (
        [{"item": "hello", "condition": "healthy"}],
        False,
    )
    signer = {"key": pki.signer.key, "chain": [pki.signer.cert, pki.intermediate.cert]}
    store.publish("helper", to=tmp_path / "www", units=[pki.unit.cert], **signer)
    (entry,) = json.loads((tmp_path / "www/desired-status.json").read_text())["instances"]
    assert (entry["numInstances"], entry["priority"], entry["labels"]) == (2, 7, ["gpu"])


@pytest.mark.needs("aos-signer", "openssl", "busybox", "mksquashfs")
def test_a_bundle_waits_whole_for_its_dependencies(sign, cli, image, tmp_path):
    squash(write_tree(tmp_path / "project/tree", {"a": ""}))
    bundle = sign(COMPONENT, SERVICE)
    cli("import", image(busybox_layer()), "busybox:2.0.0", "--type", "layer")
    assert "waiting for its dependencies: hello:1.0.0 needs busybox >=1.0.0,<2.0.0" in cli.fails(6, "import", bundle)
    assert cli.names() == ["busybox:2.0.0"]
    cli("import", image(busybox_layer()), "busybox:1.1.0", "--type", "layer")
    assert cli("import", bundle).startswith("Installed rootfs:5.0.0")
    assert cli.json("inspect", "rootfs")["images"][0]["layers"][0]["mediaType"] == FULL


@pytest.mark.needs("aos-signer", "openssl", "busybox")
def test_a_tampered_bundle_is_refused(sign, developer, pki, cli, image):
    with tarfile.open(sign(LAYER)) as archive:
        parts = {each.name[2:]: archive.extractfile(each).read() for each in archive if each.isfile()}
    unsigned = b"eyJhbGciOiJub25lIn0." + parts["package.sign"].split(b".")[1] + b"."
    for changes, cert in [
        ({}, pki.stranger.cert),
        ({"config.yaml": parts["config.yaml"].replace(b"1.35.0", b"9.35.0")}, developer.cert),
        ({"batch.tar.gz": tar(file("busybox.tar", tar()))}, developer.cert),
        ({"package.sign": unsigned}, developer.cert),
        ({"package.sign": b"garbage"}, developer.cert),
        ({"package.sign": None}, developer.cert),
    ]:
        bundle = tar(*(file(name, data) for name, data in (parts | changes).items() if data))
        assert "bundle" in cli.fails(4, "import", "-", "--cert", cert, input=bundle)
    assert "no signature to check" in cli.fails(2, "import", image(), "--cert", developer.cert) and cli.names() == []


@pytest.mark.parametrize(
    ("versions", "allowed"),
    [
        (">=1.0.0, <2.0.0", ["1.0.0", "1.10.0"]),
        ("1.10.0", ["1.10.0"]),
        ("!=1.0.0", ["1.10.0", "2.0.0"]),
        (">2.0.0-a", ["2.0.0-rc.1", "2.0.0"]),
    ],
)
def test_a_constraint_allows_just_its_versions(versions, allowed):
    (item,), _ = parse_bundle_config(f"items:{SERVICE}".replace(">=1.0.0,<2.0.0", versions).encode("utf-16"))
    candidates = ["1.0.0", "1.10.0", "2.0.0-rc.1", "2.0.0", "latest"]
    assert [each for each in candidates if item.dependencies[0].allows(ItemName("busybox", each), "layer")] == allowed
    assert not item.dependencies[0].allows(ItemName("busybox", allowed[0]), "component")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("items:\n\t- a", "at line 2"),
        (f"items:{SERVICE}".replace("1.0.0\n", "1.0\n"), r"items\[0\].version is wrong"),
        (f"items:{SERVICE}".replace("64MiB", "plenty"), "quotas.ramLimit is wrong"),
        (f"items:{SERVICE}".replace(">=1", "^1"), "versions is wrong"),
        ("a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)), "past the limit"),
    ],
)
def test_a_wrong_config_is_refused_naming_the_place(text, message):
    with pytest.raises(FormatError, match=message):
        parse_bundle_config(text.encode())


@pytest.mark.needs("aos-signer", "openssl", "busybox")
def test_a_layers_own_dependencies_lie_below_it(sign, store, tmp_path):
    write_tree(tmp_path / "project", {"base/from-base": ""})
    base = LAYER.replace("codename: busybox", "codename: base").replace("busybox.tar", "base")
    needing = LAYER + "    dependencies: [{identity: {type: layer, codename: base}, versions: 1.35.0}]\n"
    store.import_image(sign(SERVICE, needing, base))
    assert "from-base" in run("tar", "-tf", store.export("hello", f"tar:{tmp_path}/tree.tar").destination).split()


def unsigned(path, items, *members):
    config = json.dumps({"schemaVersion": 2, "items": items})
    path.write_bytes(tar(file("config.yaml", config), file("batch.tar.gz", gzip.compress(tar(*members), 1))))
    return path


def listed(name, *architectures, **image):
    images = [{"archInfo": {"architecture": each}, **image} for each in architectures or [HOST]]
    return {"identity": {"type": "service", "codename": name}, "version": "1.0.0", "images": images}


@pytest.mark.parametrize("shape", ["folders", "tars", "mixed folders"])
def test_a_bundle_is_not_inflated_again_for_each_of_its_images(shape, store, tmp_path, monkeypatch):
    contents = {
        f"s{n}": {name: random.Random(n).randbytes(300_000) + name.encode() for name in "ab"} for n in range(12)
    }
    if shape == "tars":
        members = [file(f"{item}.tar", tar(*starmap(file, files.items()))) for item, files in contents.items()]
    else:
        members = [file(f"{item}/{HOST}/{name}", data) for item in contents for name, data in contents[item].items()]
        members.sort(key=lambda member: member[0].name[-1] if "mixed" in shape else 0)
    items = [listed(item, **({"path": f"{item}.tar"} if shape == "tars" else {})) for item in reversed(contents)]
    streams, gunzip = [], compression._gunzip
    monkeypatch.setattr(compression, "_gunzip", lambda chunks: streams.append(chunks) or gunzip(chunks))
    store.import_image(unsigned(tmp_path / "bundle", items, *members))
    assert len(streams) == (3 if shape == "tars" else 2)
    assert {item: files_of(store, item) for item in contents} == contents


def test_another_platform_of_a_bundle_adds_to_its_items(store, tmp_path):
    def bundle(text):
        members = (file(f"app/{each}/platform", each + text) for each in (HOST, "riscv64"))
        return unsigned(tmp_path / "bundle", [listed("app", "riscv64", HOST)], *members)

    first = bundle("")
    store.import_image(first, platform="riscv64")
    assert store.import_image(first).platforms == (f"linux/{HOST}", "linux/riscv64")
    assert files_of(store, "app") == {"platform": HOST.encode()} and store.verify() == []
    assert store.import_image(bundle(" of another bundle")).platforms == (f"linux/{HOST}",)


def test_a_config_is_yaml_1_2_and_a_slip_in_it_is_named():
    text = f"items:{SERVICE}".replace("codename: hello", "codename: no").replace("64MiB", "1e9")
    (item,), warnings = parse_bundle_config(text.encode())
    assert item.name == ItemName("no", "1.0.0") and "1000000000" in str(item) and not warnings
    assert "did you mean workingDir?" in parse_bundle_config(text.replace("workingDir", "workDir").encode())[1][0]
