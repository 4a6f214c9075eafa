"""A policy decides as skopeo's does, and covers every way into the store."""

import base64
import json
import random
import subprocess

import pytest

import ocistore
from ocistore.delta import wire
from tests.kit.cloud import Cloud
from tests.kit.commands import run
from tests.kit.cosign import push, signed_by
from tests.kit.firmware import squash, write_tree
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged("cosign", "skopeo", "skopeo-sigstore", "docker-registry", "mksquashfs", "ip")
ACCEPT, REJECT = {"type": "insecureAcceptAnything"}, {"type": "reject"}
BULK = random.Random(0).randbytes(300_000)


def test_each_policy_decides_as_in_skopeo(store, pushed, registry, policy, alice, mallory, tmp_path):
    bare, tagged, moved, unsigned = map(pushed, ("team/bare:1", "team/tagged:1", "mirror/moved:1", "other/unsigned:1"))
    alice.sign(bare)
    for signer in (alice, mallory):
        signer.sign(tagged, "tag", "--sign-container-identity", tagged)
    alice.sign(moved, "tag", "--sign-container-identity", "example.com/team/moved:1")
    alice.sign(bundled := pushed("team/bundled:1"), "bundle")
    pinned = f"{registry}/team/tagged@{store.import_image(f'docker://{tagged}', tls_verify=False).digest}"
    inline = {"type": "sigstoreSigned", "keyData": base64.b64encode(alice.public.read_bytes()).decode()}
    any_tag = signed_by(alice, type="matchRepository")
    remapped = signed_by(alice, type="remapIdentity", prefix=f"{registry}/mirror", signedPrefix="example.com/team")
    policies = [
        policy(signed_by(alice)),
        policy(inline),
        policy(any_tag),
        policy(signed_by(mallory, alice, type="matchExact")),
        policy(any_tag, signed_by(mallory, type="matchRepository")),
        policy(signed_by(alice, type="exactReference", dockerReference="example.com/team/moved:1")),
        policy(signed_by(alice, type="exactRepository", dockerRepository=f"{registry}/team/bare")),
        policy(remapped),
        policy(REJECT, docker={f"{registry}/team": [any_tag], f"{registry}/other/unsigned:1": [ACCEPT]}),
        policy(ACCEPT, docker={registry: [REJECT], f"{registry}/team/bare": [ACCEPT], f"{registry}/tea": [ACCEPT]}),
        policy(REJECT, docker={"": [ACCEPT], "*.0.0.1": [any_tag], pinned: [REJECT]}, oci={"": [REJECT]}),
    ]
    (tmp_path / "registries.d").mkdir()
    (tmp_path / "registries.d/all.yaml").write_text("default-docker: {use-sigstore-attachments: true}")

    def theirs(path, reference):
        flags = "--policy", path, "--registries.d", tmp_path / "registries.d", "copy", "--src-tls-verify=false"
        command = "skopeo-sigstore", *flags, "--remove-signatures", f"docker://{reference}", f"dir:{tmp_path}/copy"
        result = subprocess.run(command, capture_output=True, timeout=60, check=False)
        assert not result.returncode or b"Source image rejected" in result.stderr, result.stderr
        return not result.returncode

    def ours(path, reference):
        try:
            return bool(store.import_image(f"docker://{reference}", "app:1", tls_verify=False, policy=path))
        except ocistore.IntegrityError:
            return False

    cases = [(path, each) for path in policies for each in (bare, tagged, pinned, moved, bundled, unsigned)]
    accepted = [case for case in cases if theirs(*case)]
    assert [case for case in cases if ours(*case)] == accepted and 15 < len(accepted) < 30


def test_a_layout_goes_by_its_real_path_and_an_exact_name(cli, pushed, registry, policy, alice, tmp_path):
    alice.sign(reference := pushed())
    alice("save", reference, "--dir", saved := tmp_path / "real/saved")
    (link := tmp_path / "link").symlink_to(saved)
    exact = signed_by(alice, type="exactRepository", dockerRepository=f"{registry}/app")
    assert "use exactRepository" in cli.fails(4, "import", link, "--policy", policy(signed_by(alice)))
    assert "rejects" in cli.fails(4, "import", link, "--policy", policy(ACCEPT, oci={str(link): [REJECT]}))
    cli("import", link, "--policy", policy(REJECT, oci={str(tmp_path): [REJECT], str(saved): [exact]}))


MISTAKES = {
    "default is missing": {},
    "at least one requirement": {"default": []},
    "did you mean 'reject'": {"default": [{"type": "rejected"}]},
    "did you mean transports": {"default": [ACCEPT], "transport": {"docker": {"": [REJECT]}}},
    "did you mean signedIdentity": {"default": [{"type": "sigstoreSigned", "keyPath": "a", "signedIdentiy": {}}]},
    "exactly one of": {"default": [{"type": "sigstoreSigned", "keyPath": "a", "keyPaths": ["b"]}]},
    "dockerRepository is missing": {"default": [signed_by(type="exactRepository") | {"keyPaths": ["a"]}]},
    "written in full": {"default": [ACCEPT], "transports": {"docker": {"alpine": [REJECT]}}},
    "did you mean 'docker'": {"default": [ACCEPT], "transports": {"dokcer": {"": [REJECT]}}},
    "is not a path": {"default": [{"type": "sigstoreSigned", "keyPath": "a\0b"}]},
    **{
        f"'{scope}' of docker must be": {"default": [ACCEPT], "transports": {"docker": {scope: [REJECT]}}}
        for scope in ("ghcr.io/Me", "index.docker.io/library/a", "docker.io/alpine:3", "https://ghcr.io", "ghcr.io/")
    },
    "an absolute path": {"default": [ACCEPT], "transports": {"oci": {"images/": [REJECT]}}},
    "given twice": '{"default": [{"type": "reject"}], "default": [{"type": "insecureAcceptAnything"}]}',
    "'' twice": '{"default": [{"type": "reject"}], "transports": {"oci": {"": [], "": [{"type": "reject"}]}}}',
}


def test_a_mistake_never_leaves_the_store_open(cli, store, image, policy, tmp_path):
    source, path = image(tar(file("a"))), tmp_path / "policy.json"
    for words, document in MISTAKES.items():
        path.write_text(document if isinstance(document, str) else json.dumps(document))
        with pytest.raises(ocistore.UsageError, match=words):
            store.import_image(source, policy=path)
    for uncheckable in (
        {"type": "signedBy", "keyType": "GPGKeys", "keyPath": "a"},
        {"type": "sigstoreSigned", "fulcio": {}},
    ):
        assert "cannot check" in cli.fails(4, "import", source, "--policy", policy(uncheckable))
    assert b"'transports.zip' has no effect" in cli.attempt("import", source, "--policy", policy(REJECT, zip={})).stderr
    assert "cannot read the signature policy" in cli.configure(signaturePolicy="none.json").fails(3, "import", source)
    assert "has an empty path" in cli.configure(signaturePolicy=None, verifyKeys=[""]).fails(2, "import", source)
    slipped = cli.configure(verifyKeys=None, signaturPolicy=str(policy(REJECT))).attempt("import", source)
    assert slipped.returncode == 2 and b"nothing is installed" in slipped.stderr and store.items() == []


def test_what_cannot_be_signed_needs_its_transport_accepted(cli, store, image, policy, pki, web, alice, tmp_path):
    (rootfs := tmp_path / "rootfs.tar").write_bytes(tar(file("a")))
    firmware, cloud = (
        squash(write_tree(tmp_path / "tree", {"a": "a"})),
        Cloud(pki, tmp_path / "www", f"http://{web.host}"),
    )
    (bundle := tmp_path / "bundle.tar").write_bytes(tar(file("config.yaml"), file("batch.tar.gz")))
    for version in "12":
        store.import_image(image(tar(file("a", version))), f"app:{version}")
    store.delta("app:1", "app:2", tmp_path / "delta")
    run("skopeo", "--insecure-policy", "copy", f"oci:{image(tar(file('b')))}:1", f"docker-archive:{tmp_path}/d.tar:d:1")
    ways = {
        "tarball": ("import", f"tar:{rootfs}"),
        "firmware": ("import", firmware),
        "delta": ("import", tmp_path / "delta", "new:2"),
        "docker-archive": ("import", tmp_path / "d.tar"),
        "aos": ("apply", cloud.write(cloud.status(services=[cloud.service("aos", 1)])), *pki.flags),
    }
    cli.configure(signaturePolicy=str(policy(signed_by(alice))))
    assert "a deployment bundle has none" in cli.fails(4, "import", bundle)
    for transport, command in ways.items():
        before = cli.names()
        assert "it is refused" in cli.fails(4, *command) and cli.names() == before and web.log == []
        cli(*command, "--policy", policy(signed_by(alice), **{transport: {"": [ACCEPT]}}))
        assert len(cli.names()) == len(before) + 1


@pytest.fixture
def builder(registry, alice, tmp_path, monkeypatch):
    """Another store, whose `release` signs an item into the registry."""
    monkeypatch.setenv("COSIGN_PASSWORD", "secret")
    with ocistore.Store(tmp_path / "builder") as store:
        store.release = lambda item, **options: store.export(
            item, f"docker://{registry}/{item}", tls_verify=False, sign_key=alice.key, **options
        )
        yield store


def test_a_service_comes_by_a_delta_that_its_signature_proves(cli, builder, image, registry, policy, alice, tmp_path):
    for version in "12":
        builder.import_image(
            image(tar(file("bulk", BULK + version.encode())), tar(file("top"))), f"app:{version}", keep_blobs=True
        )
    builder.release("app:1")
    builder.release("app:2", delta_from=["app:1"])
    cli.configure(signaturePolicy=str(policy(REJECT, docker={registry: [signed_by(alice)]})))
    for version in "12":
        cli("pull", f"docker://{registry}/app:{version}", f"app:{version}", "--tls-verify=false")
    layer = builder.inspect("app:2").images[0].layers[0].digest
    assert f"GET /v2/app/blobs/{layer}" not in (tmp_path / "registry/log").read_text()

    cli("delta", "app:1", "app:2", signed := tmp_path / "signed")
    builder.delta("app:1", "app:2", unsigned := tmp_path / "unsigned")
    header, rest = wire.reading([signed.read_bytes()])
    with (
        open(flipped := tmp_path / "flipped", "wb") as output,
        wire.writing(output, header._replace(first_layer_on_top=True)) as sink,
    ):
        sink.write(b"".join(rest.rest())[:-4])
    cli("rm", "app:2")
    cli.configure(signaturePolicy=None, verifyKeys=str(alice.public))
    assert "it is not signed" in cli.fails(4, "import", unsigned)
    assert "the order of its layers" in cli.fails(4, "import", flipped)
    cli("import", signed)
    assert cli.json("inspect", "app:2")["images"][0]["signatures"][0]["identity"] == f"{registry}/app:2"


def test_a_signed_component_never_comes_by_a_delta(cli, builder, registry, alice, tmp_path):
    for version in "12":
        tree = write_tree(tmp_path / f"tree{version}", {"bulk": BULK, "version": version})
        builder.import_image(squash(tree), f"firmware:{version}")
    builder.release("firmware:1")
    builder.release("firmware:2", delta_from=["firmware:1"])
    pulls = [
        ("pull", f"docker://{registry}/firmware:{each}", f"firmware:{each}", "--tls-verify=false") for each in "12"
    ]

    def is_the_real_image():
        (layer,) = cli.json("inspect", "firmware:2")["images"][0]["layers"]
        return layer["diffId"] == layer["digest"]

    for command in pulls:
        cli(*command)
    assert not is_the_real_image()
    cli(*pulls[1], "--verify-key", alice.public)
    assert is_the_real_image()
    cli("delta", "firmware:1", "firmware:2", tmp_path / "delta")
    assert "no signature can prove" in cli.fails(4, "import", tmp_path / "delta", "--verify-key", alice.public)


def test_apply_takes_a_signed_image_from_a_registry(cli, layout, registry, alice, mallory, tmp_path):
    index = layout.index(layout.manifest(tar(file("a"))))
    reference = push(layout.tag(index), f"{registry}/app:1")
    item = {"item": {"id": "app", "type": "service"}, "version": "1.0.0", "indexDigest": index["digest"]}
    (status := tmp_path / "status.json").write_text(json.dumps({"items": [item]}))
    command = "apply", status, "--registry", f"{registry}/{{id}}", "--tls-verify=false"
    mallory.sign(reference, "bundle")
    assert "signed, but not" in cli.fails(4, *command, "--verify-key", alice.public, "--allow-unsigned")
    assert cli.names() == [] and "it is refused" in cli("status")
    alice.sign(reference, "bundle")
    cli(*command, "--verify-key", alice.public)
    assert cli.json("inspect", "app")["images"][0]["signatures"][0]["digest"] == index["digest"]
