"""What cosign signs we accept, and no more; what we sign, it accepts."""

import base64
import shutil

import httpx
import pytest

import ocistore
from tests.kit.commands import run
from tests.kit.cosign import FORMS, Signer, push
from tests.kit.images import HOST, MANIFEST, digest
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged("cosign", "oras", "skopeo", "docker-registry", "openssl", "ip")
PLAIN = "--tls-verify", "false"


def pull(store, reference, *signers, **options):
    keys = [each.public for each in signers]
    return store.import_image(f"docker://{reference}", "app:1", tls_verify=False, verify_keys=keys, **options)


def manifest_url(reference, target=""):
    name, _, tag = reference.rpartition(":")
    return f"http://{name.replace('/', '/v2/', 1)}/manifests/{target or tag}"


def fetch(reference, target=""):
    accept = f"{MANIFEST}, application/vnd.oci.image.index.v1+json"
    return httpx.get(manifest_url(reference, target), headers={"Accept": accept}, trust_env=False).raise_for_status()


def put(reference, target, document):
    url = manifest_url(reference, target)
    httpx.put(url, json=document, headers={"Content-Type": document["mediaType"]}, trust_env=False).raise_for_status()


def tag_of(reference):
    return digest(fetch(reference).content).replace(":", "-")


@pytest.mark.parametrize("form", FORMS)
def test_only_the_right_key_lets_an_image_in_and_no_layer_is_fetched_before(
    form, cli, pushed, alice, mallory, tmp_path
):
    reference = pushed()
    command, log = ("pull", f"docker://{reference}", "app:1", *PLAIN, "--verify-key"), tmp_path / "registry/log"
    layer = fetch(reference).json()["layers"][0]["digest"]
    assert "it is not signed" in cli.fails(4, *command, alice.public)
    mallory.sign(reference, form)
    assert "signed, but not by" in cli.fails(4, *command, alice.public)
    assert cli.names() == [] and f"GET /v2/app/blobs/{layer}" not in log.read_text()

    alice.sign(reference, form)
    cli(*command, alice.public)
    assert f"GET /v2/app/blobs/{layer}" in log.read_text()
    run("openssl", "pkey", "-pubin", "-in", alice.public, "-outform", "DER", "-out", tmp_path / "der")
    assert cli.json("inspect", "app")["images"][0]["signatures"] == [
        {
            "key": digest((tmp_path / "der").read_bytes()),
            "keyFile": str(alice.public),
            "digest": digest(fetch(reference).content),
            "identity": reference.rpartition(":")[0] if form == "tag" else None,
        }
    ]
    assert f"Signed by  {alice.public} (sha256:" in cli("inspect", "app").replace("     ", "  ").replace("   ", "  ")


def test_with_no_key_none_is_looked_for_and_a_signer_is_remembered(store, pushed, alice, mallory, tmp_path):
    alice.sign(reference := pushed())
    before = (tmp_path / "registry/log").read_text()
    pull(store, reference)
    assert ".sig" not in (tmp_path / "registry/log").read_text().removeprefix(before)
    assert store.inspect("app").images[0].signatures == ()
    store.pin(pull(store, reference, mallory, alice))
    pull(store, reference)
    assert [each.key_file for each in store.inspect("app").images[0].signatures] == [str(alice.public)]
    with pytest.raises(ocistore.IntegrityError):  # Being installed proves nothing.
        pull(store, reference, mallory)


@pytest.mark.parametrize("form", FORMS)
def test_a_signature_does_not_pass_for_another_image(form, store, pushed, alice):
    good, evil, suffix = pushed("app:1"), pushed("app:2"), ".sig" * (form == "tag")
    alice.sign(good, form)
    put(evil, tag_of(evil) + suffix, fetch(good, tag_of(good) + suffix).json())
    with pytest.raises(ocistore.IntegrityError, match="it is of another image"):
        pull(store, evil, alice)


def test_an_attestation_by_the_same_key_is_no_signature(store, pushed, alice, tmp_path):
    (tmp_path / "verdict").write_text("unfit")
    alice.attest(reference := pushed(), tmp_path / "verdict")
    with pytest.raises(ocistore.IntegrityError, match="it is an attestation"):
        pull(store, reference, alice)


def test_rubbish_beside_a_signature_does_not_hide_it_but_a_flood_is_cut_off(store, pushed, alice):
    alice.sign(reference := pushed())
    holder = fetch(reference, tag := tag_of(reference) + ".sig").json()
    (good,) = holder["layers"]
    values = "", "not base64", base64.b64encode(b"\x30\x00").decode()
    bad = [good | {"annotations": {"dev.cosignproject.cosign/signature": value}} for value in values]
    put(reference, tag, holder | {"layers": [good, *bad * 33]})
    pull(store, reference, alice)
    put(reference, tag, holder | {"layers": [good, *bad * 33, bad[0]]})
    with pytest.raises(ocistore.IntegrityError, match="signed, but not"):
        pull(store, reference, alice)


def test_a_signature_past_the_limit_of_size_is_passed_over(store, pushed, alice, tmp_path):
    def signed(name, size):
        payload = alice("generate", reference := pushed(name)).strip()
        (tmp_path / "payload").write_text(payload[:-1].ljust(size - 1) + "}")
        alice.sign(reference, "tag", "--payload", tmp_path / "payload")
        return reference

    with pytest.raises(ocistore.IntegrityError, match="it is not signed"):
        pull(store, signed("app:1", 64 * 1024 + 1), alice)
    assert pull(store, signed("app:2", 64 * 1024), alice).version == "1"


@pytest.mark.parametrize("form", FORMS)
def test_an_index_vouches_for_its_platforms_and_a_manifest_for_itself(form, store, layout, registry, alice, mallory):
    own, other = layout.for_platform(f"linux/{HOST}"), layout.for_platform("linux/s390x")
    reference = push(layout.tag(layout.index(own, other)), f"{registry}/app:1")
    alice.sign(reference, form)
    mallory.sign(f"{registry}/app@{own['digest']}", form)
    assert len(pull(store, reference, alice, all_platforms=True).platforms) == 2
    pull(store, reference, mallory)
    with pytest.raises(ocistore.IntegrityError, match="signed, but not"):
        pull(store, reference, mallory, all_platforms=True)


@pytest.mark.parametrize("platforms", [1, 2])
@pytest.mark.parametrize("way", ["cosign save", "oras cp"])
def test_a_layout_has_its_signatures(way, platforms, cli, layout, registry, alice, mallory, tmp_path):
    entries = [layout.for_platform(f"linux/{each}") for each in (HOST, "s390x")]
    reference = push(layout.tag(layout.index(*entries) if platforms == 2 else entries[0]), f"{registry}/app:1")
    if way == "cosign save":
        alice.sign(reference, "tag")
        alice("save", reference, "--dir", tmp_path / "saved")
    else:
        alice.sign(reference, "bundle")
        run("oras", "cp", "--recursive", "--from-plain-http", "--to-oci-layout", reference, f"{tmp_path}/saved:1")
    archive = shutil.make_archive(tmp_path / "packed", "tar", tmp_path / "saved")
    for source in (f"oci:{tmp_path}/saved", archive):
        assert "signed, but not" in cli.fails(4, "import", source, "app:1", "--verify-key", mallory.public)
        cli("import", source, "app:1", "--verify-key", alice.public)
    cli("import", archive, "unchecked:1")
    assert cli.json("inspect", "app")["digest"] == digest(fetch(reference).content)


KEYS = {
    "cosign's own": (),
    "P-384": ("-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-384"),
    "P-521": ("-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-521"),
    "RSA": ("-algorithm", "RSA", "-pkeyopt", "rsa_keygen_bits:3072"),
}


@pytest.mark.parametrize("kind", KEYS)
def test_each_kind_of_key_works_both_ways(kind, cli, store, pushed, registry, mallory, tmp_path):
    signer = Signer(tmp_path, "signer", KEYS[kind])
    for form in FORMS:
        signer.sign(reference := pushed(f"{form}:1"), form)
        pull(store, reference, signer)
    key = signer.plain if KEYS[kind] else signer.key
    cli("push", "app", f"docker://{registry}/ours:1", *PLAIN, "--sign-key", key, env=signer.variables)
    assert signer.has_signed(f"{registry}/ours:1") and not mallory.has_signed(f"{registry}/ours:1")


def test_a_push_signs_every_platform_once_and_keeps_other_signatures(cli, layout, registry, alice, mallory):
    entries = [layout.for_platform(f"linux/{each}") for each in (HOST, "s390x")]
    cli("import", layout.tag(layout.index(*entries)), "app:1", "--all-platforms", "--keep-blobs")
    mallory.sign(reference := push(layout, f"{registry}/app:1"))
    for _ in range(2):
        cli("push", "app", f"docker://{registry}/app", *PLAIN, "--sign-key", alice.key, env=alice.variables)
    assert len(fetch(reference, tag_of(reference) + ".sig").json()["layers"]) == 2 and mallory.has_signed(reference)
    assert all(alice.has_signed(each) for each in (reference, f"{registry}/app@{entries[1]['digest']}"))


def test_a_key_that_cannot_be_used_is_named_and_nothing_moves(cli, image, registry, alice, tmp_path):
    source, there = image(tar(file("a"))), (f"docker://{registry}/app", *PLAIN, "--sign-key")
    run("openssl", "genpkey", "-algorithm", "ed25519", "-out", tmp_path / "ed.key")
    run("openssl", "pkey", "-in", tmp_path / "ed.key", "-pubout", "-out", tmp_path / "ed.pub")
    assert "must be ECDSA" in cli.fails(2, "import", source, "--verify-key", tmp_path / "ed.pub")
    assert "whole public key" in cli.fails(2, "import", source, "--verify-key", alice.key)
    assert "each need a file" in cli.fails(2, "import", source, "--verify-key", "")
    assert "cannot read the public key" in cli.fails(3, "import", source, "--verify-key", tmp_path / "none")
    cli("import", source, "app:1")
    assert "COSIGN_PASSWORD" in cli.fails(2, "push", "app", *there, alice.key)
    assert "must be ECDSA" in cli.fails(2, "push", "app", *there, tmp_path / "ed.key")
    assert "whole private key" in cli.fails(2, "push", "app", *there, alice.public)
    assert "is for a registry" in cli.fails(2, "export", "app", f"oci:{tmp_path}/out", "--sign-key", alice.key)
    assert "PUT" not in (tmp_path / "registry/log").read_text()


def test_a_tag_that_may_not_be_read_hides_no_bundle(store, pushed, registry, serve, alice, mallory):
    alice.sign(pushed(), "bundle")
    front = serve(lambda it: it.reply(403) if it.path.endswith(".sig") else it.reply(*it.relayed(registry)))
    pull(store, f"{front.host}/app:1", alice)
    with pytest.raises(ocistore.OcistoreError, match="403"):
        pull(store, f"{front.host}/app:1", mallory)
