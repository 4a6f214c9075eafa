"""Layers that skopeo has encrypted."""

import base64
import json
import random

import pytest

import ocistore
from tests.kit import keys
from tests.kit.commands import run
from tests.kit.images import MANIFEST, Layout
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar

pytestmark = pytest.mark.needs("skopeo", "openssl")
SKOPEO = "skopeo", "--insecure-policy", "copy", "--quiet"
LAYERS = tar(file("base", "open")), tar(file("secret", random.Random(0).randbytes(1_500_000)))
PREFIX = "org.opencontainers.image.enc."


@pytest.fixture(scope="module")
def recipients(tmp_path_factory):
    directory = tmp_path_factory.mktemp("keys")
    kinds = {"rsa": "rsa:2048", "stranger": "rsa:2048", "ec": "ec -pkeyopt ec_paramgen_curve:P-384"}
    made = {name: keys.identity(directory, name, key=kind) for name, kind in kinds.items()}
    for each in made.values():
        run("openssl", "pkey", "-in", each.key, "-pubout", "-out", each.key.with_suffix(".pub"))
    return directory


@pytest.fixture
def encrypted(image, recipients, tmp_path):
    """Makes a layout for recipients such as `jwe:rsa.pub`."""

    def make(*whom, flags=(), codec="+gzip"):
        made = Layout(tmp_path / f"encrypted{len(list(tmp_path.iterdir()))}")
        for_each = (f"--encryption-key={each.replace(':', f':{recipients}/')}" for each in whom)
        run(*SKOPEO, *for_each, *flags, f"oci:{image(*LAYERS, codec=codec)}:1", f"oci:{made}:1")
        made.entries = json.loads((made.path / "index.json").read_text())["manifests"]
        assert made.layers[-1]["mediaType"].endswith("+encrypted")
        return made

    return make


@pytest.mark.parametrize(
    ("key", "whom", "options"),
    [
        ("rsa", ["jwe:rsa.pub"], {}),
        ("ec", ["jwe:ec.pub"], {"codec": ""}),
        ("ec", ["jwe:stranger.pub", "jwe:ec.pub"], {"flags": ["--encrypt-layer", "1"]}),
        ("rsa", ["jwe:ec.pub", "pkcs7:stranger.pem", "pkcs7:rsa.pem"], {}),
    ],
)
def test_a_recipients_key_opens_it(key, whom, options, store, image, encrypted, recipients):
    store.import_image(encrypted(*whom, **options), "app:1", decryption_keys=recipients / f"{key}.key")
    assert store.verify() == []
    store.import_image(image(*LAYERS), "plain:1")
    assert store.diff("app", "plain", times=True) == [] and len(files_of(store, "app")) == 2


@pytest.mark.needs("docker-registry")
@pytest.mark.parametrize("whom", ["jwe:rsa.pub", "pkcs7:rsa.pem"])
def test_with_no_key_for_it_no_layer_is_fetched_even_if_it_is_stored(
    whom, cli, image, encrypted, recipients, registry, tmp_path
):
    source = encrypted(whom)
    run(*SKOPEO, "--dest-tls-verify=false", f"oci:{source}:1", f"docker://{registry}/app:1")
    pull = "pull", f"docker://{registry}/app:1", "app:1", "--tls-verify=false"
    assert "give its key with --decryption-key" in cli.fails(1, *pull)
    assert "no private key" in cli.fails(2, *pull, "--decryption-key", recipients / "rsa.pem")
    assert f"GET /v2/app/blobs/{source.layers[0]['digest']}" not in (tmp_path / "registry/log").read_text()
    cli.configure(decryptionKeys=[str(recipients)])(*pull)
    cli.configure(decryptionKeys=str(recipients / "ec.key"))
    assert "encrypted for others" in cli.fails(4, *pull, "--decryption-key", recipients / "stranger.key")


def _edit(annotation, **changes):
    def change(layer, _source):
        document = json.loads(base64.b64decode(layer["annotations"][PREFIX + annotation])) | changes
        layer["annotations"][PREFIX + annotation] = base64.b64encode(json.dumps(document).encode()).decode()

    return change


def _flip_a_bit(layer, source):
    data = bytearray(source.file(layer).read_bytes())
    data[5] ^= 1  # In gzip's header, where nothing else would notice.
    layer |= source.blob(layer["mediaType"], bytes(data))


TAMPERINGS = {
    "its HMAC does not match": _flip_a_bit,
    "its cipher is 'ROT13'": _edit("pubopts", cipher="ROT13"),
    "encrypted for others": _edit("keys.jwe", tag="AAAAAAAAAAAAAAAAAAAAAA"),
    "past the limit of 256": _edit("keys.jwe", recipients=[{}] * 257),
    "is malformed": lambda layer, _: layer["annotations"].update(
        {f"{PREFIX}keys.jwe": "", f"{PREFIX}keys.pkcs7": "MAA="}
    ),
    "neither as JWE nor": lambda layer, _: layer["annotations"].pop(f"{PREFIX}keys.jwe"),
    "pubopts is missing": lambda layer, _: layer.pop("annotations"),
}


@pytest.mark.parametrize("words", TAMPERINGS)
def test_tampering_is_refused(words, store, encrypted, recipients):
    source = encrypted("jwe:rsa.pub")
    manifest = source.read(source.entries.pop())
    TAMPERINGS[words](manifest["layers"][1], source)
    with pytest.raises(ocistore.OcistoreError, match=words):
        store.import_image(
            source.tag(source.blob(MANIFEST, manifest)), "app:1", decryption_keys=[recipients / "rsa.key"]
        )
    assert store.items() == []


@pytest.mark.needs("docker-registry")
def test_it_leaves_in_the_clear_only_with_a_word_and_never_beside_its_ciphertext(
    cli, image, encrypted, recipients, registry, tmp_path
):
    source, key = encrypted("jwe:rsa.pub"), ("--decryption-key", recipients / "rsa.key")
    cli("import", source, "app:1", *key)
    assert b"written in the clear" in cli.attempt("export", "app", f"oci:{tmp_path}/plain").stderr
    run(*SKOPEO, f"oci:{tmp_path}/plain:1", f"docker-archive:{tmp_path}/plain.tar")
    cli("import", source, "kept:1", "--keep-blobs", *key)
    assert cli.json("export", "kept", f"oci:{tmp_path}/kept")["digest"] == source.entries[0]["digest"]
    cli("import", image(LAYERS[0]), "old:1")
    push = "push", "kept", f"docker://{registry}/app", "--tls-verify=false", "--delta-from", "old"
    assert "in the clear" in cli.fails(2, *push)


@pytest.mark.needs("docker-registry")
def test_apply_has_the_key_too(cli, encrypted, recipients, registry, tmp_path):
    source = encrypted("jwe:rsa.pub")
    run(*SKOPEO, "--dest-tls-verify=false", f"oci:{source}:1", f"docker://{registry}/app:1")
    item = {"item": {"id": "app", "type": "service"}, "version": "1.0.0", "indexDigest": source.entries[0]["digest"]}
    (status := tmp_path / "status.json").write_text(json.dumps({"items": [item]}))
    command = "apply", status, "--registry", f"{registry}/app", "--tls-verify=false", "--allow-unsigned"
    assert "it is encrypted" in cli.fails(1, *command)
    cli(*command, "--decryption-key", recipients / "rsa.key")
    assert cli.names() == ["app:1.0.0"]
