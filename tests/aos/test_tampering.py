"""Each kind of tampering installs nothing, exits 4, and leaves the earlier items as they were."""

import base64
import random

import pytest

import ocistore
from tests.kit import keys
from tests.kit.cloud import b64
from tests.kit.commands import run
from tests.kit.mutations import mutated
from tests.kit.snapshot import stored_files
from tests.kit.units import has_service

pytestmark = pytest.mark.needs("openssl")
REJECTED = "it does not decrypt, or its signature is bad"


@pytest.fixture
def refused(cloud, apply, cli, pki):
    """Applies a sound service and the given one, and returns the message."""
    apply(services=[cloud.service("app", 1)])
    before, sound = stored_files(cli.root), cloud.service("sound", 1)

    def attempt(entry, flags=pki.flags, others=(sound,)):
        message = cli.fails(4, "apply", cloud.write(cloud.status(services=[entry, *others])), *flags)
        assert [(item["name"], item["holds"]) for item in cli.json("ls")] == [("app", ["desired"])]
        left = stored_files(cli.root) - before
        assert all((cli.root / path).read_bytes() == cloud.file(sound).read_bytes() for path in left)
        return message

    return attempt


def flip(cloud, entry, position, *, mend_checksums):
    data = bytearray(cloud.file(entry).read_bytes())
    data[position] ^= 1
    cloud.file(entry).write_bytes(data)
    return entry | (cloud.checksums(cloud.file(entry)) if mend_checksums else {})


def change(entry, section, **fields):
    return entry | {section: entry[section] | fields}


TAMPERINGS = {
    "a flipped bit": (lambda cloud, entry: flip(cloud, entry, 40, mend_checksums=False), "sha256 checksum"),
    "a flipped bit with new checksums": (lambda cloud, entry: flip(cloud, entry, 40, mend_checksums=True), REJECTED),
    "another sha512": (lambda _, entry: entry | {"sha512": b64(bytes(64))}, "sha512 checksum"),
    "a smaller size": (lambda _, entry: entry | {"size": entry["size"] - 16}, "checksum"),
    "another IV": (lambda _, entry: change(entry, "decryptionInfo", blockIv=b64(bytes(16))), REJECTED),
    "another signature": (lambda cloud, entry: entry | {"signs": cloud.seal(b"other")["signs"]}, REJECTED),
    "no signature": (lambda _, entry: entry | {"signs": None}, "not signed"),
    "an unknown signature": (lambda _, entry: change(entry, "signs", alg="RSA/MD5"), "unknown algorithm"),
    "an unknown cipher": (lambda _, entry: change(entry, "decryptionInfo", blockAlg="AES256/ECB"), "not AES in CBC"),
    "an unknown wrapping": (lambda _, entry: change(entry, "decryptionInfo", asymAlg="none"), "unknown algorithm"),
    "an unknown chain": (lambda _, entry: change(entry, "signs", chainName="other"), "is missing"),
    "a time too early": (
        lambda _, entry: change(entry, "signs", trustedTimestamp="2019-09-18T11:20:05Z"),
        "is valid from",
    ),
    "a time too late": (
        lambda _, entry: change(entry, "signs", trustedTimestamp="2999-01-01T00:00:00Z"),
        "is valid from",
    ),
    "no time": (lambda _, entry: change(entry, "signs", trustedTimestamp=None), "trustedTimestamp"),
}


@pytest.mark.parametrize("name", TAMPERINGS)
def test_a_tampered_package_is_refused(name, cloud, refused):
    tamper, words = TAMPERINGS[name]
    assert words in refused(tamper(cloud, cloud.service("app", 2)))


def test_a_wrong_key_and_bad_padding_give_the_same_message(cloud, refused, pki, cli):
    entry = cloud.service("app", 2)
    wrong_key = refused(entry, ["--ca", pki.root.cert, "--key", pki.stranger.key], ())
    assert wrong_key == refused(flip(cloud, entry, -17, mend_checksums=True), others=())
    assert cli.json("status")["services"][1]["errorInfo"]["aosCode"] == 10 and REJECTED in wrong_key


def test_an_envelope_for_another_key_or_with_bad_padding_gives_the_same_message(cloud, pki, cli):
    der = cloud.envelope(cloud.status(services=[]))
    wrong_key = cli.fails(4, "apply", cloud.write(der), "--key", pki.signer.key)
    assert wrong_key == cli.fails(4, "apply", cloud.write(der[:-17] + bytes([der[-17] ^ 1]) + der[-16:]), *pki.flags)


def test_with_no_ca_or_another_nothing_is_downloaded(cloud, refused, pki, web, tmp_path):
    entry, other = cloud.service("app", 2), keys.identity(tmp_path, "root", extensions=keys.CA)
    web.log.clear()
    assert "no CA" in refused(entry, ["--key", pki.unit.key])
    assert "no valid chain" in refused(entry, ["--key", pki.unit.key, "--ca", other.cert]) and web.log == []


def version_1(directory, issuer):
    """As the plainest `openssl x509 -req` of OpenSSL 3.0 makes it."""
    made = keys.identity(directory, "old")
    request = run("openssl", "req", "-new", "-config", "/dev/null", "-key", made.key, "-subj", "/CN=old")
    run("openssl", "x509", "-req", "-CA", issuer.cert, "-CAkey", issuer.key, "-out", made.cert, input=request.encode())
    return made


ISSUERS = {
    "a CA": (keys.CA, True),
    "a CA with no key usage": (["basicConstraints=CA:TRUE"], True),
    "not a CA": (keys.LEAF, False),
    "silent": ([], False),
    "not for certificates": (["basicConstraints=critical,CA:TRUE", "keyUsage=digitalSignature"], False),
}


@pytest.mark.parametrize("make_leaf", [version_1, lambda directory, issuer: keys.identity(directory, "leaf", issuer)])
@pytest.mark.parametrize("issuer", [*ISSUERS, "below a CA that allows none", "expired", "left out"])
def test_a_chain_needs_valid_cas_all_the_way(issuer, make_leaf, cloud, pki, apply, store, tmp_path):
    extensions, is_sound = ISSUERS.get(issuer, (keys.CA, False))
    top = keys.identity(tmp_path, "top", pki.root, [f"basicConstraints=CA:TRUE,pathlen:{int('below' not in issuer)}"])
    middle = keys.identity(tmp_path, "middle", top, extensions, days=1 if issuer == "expired" else 30)
    cloud.chain = [make_leaf(tmp_path, middle), top, *([] if issuer == "left out" else [middle])]
    later = run("date", "--utc", "--date=3 days", "+%FT%TZ").strip()
    entry = change(cloud.service("app", 1), "signs", trustedTimestamp=later)
    if is_sound:
        assert apply(services=[entry]).install == ("app:1",) and has_service(store, "app", 1)
    else:
        with pytest.raises(ocistore.IntegrityError, match="no valid chain"):
            apply(services=[entry])
        assert store.items() == []


@pytest.mark.parametrize("victim", ["certificate", "envelope"])
def test_a_mutated_certificate_or_envelope_is_refused_or_gives_the_right_item(victim, cloud, pki, tmp_path):
    status = cloud.status(services=[cloud.service("app", 1)])
    der, envelope = base64.b64decode(status["certificates"][0]["certificate"]), cloud.envelope(status)

    def is_taken(data, name):
        if victim == "certificate":
            status["certificates"][0]["certificate"] = b64(data)
        with ocistore.Store(tmp_path / name) as store:
            try:
                store.apply(
                    cloud.write(status if victim == "certificate" else data), ca=pki.root.cert, key=pki.unit.key
                )
            except (ocistore.IntegrityError, ocistore.FormatError):
                assert store.items() == []
                return False
            assert has_service(store, "app", 1)
            return True

    original = der if victim == "certificate" else envelope
    variants = {mutated(generator, original[:900]) + original[900:] for generator in map(random.Random, range(40))}
    taken = [data for number, data in enumerate(variants - {original}) if is_taken(data, str(number))]
    assert is_taken(original, "unchanged")
    # A certificate's signature covers all of it. Much of an envelope's start is for another recipient.
    assert len(taken) <= (0 if victim == "certificate" else 30)


@pytest.mark.parametrize("saved", ["der", "utf-16", "utf-8-sig", "indented"])
def test_keys_read_the_same_however_they_were_saved(saved, cloud, pki, apply, store, tmp_path):
    for command, source in (("x509", pki.root.cert), ("pkey", pki.unit.key)):
        text = "A comment\n" + source.read_text().replace("\n", " \n    " if saved == "indented" else "\n")
        (tmp_path / command).write_text(text, saved if "utf" in saved else None, newline="\r\n")
        if saved == "der":
            run("openssl", command, "-in", source, "-outform", "DER", "-out", tmp_path / command)
    apply({"ca": tmp_path / "x509", "key": tmp_path / "pkey"}, services=[cloud.service("app", 1)])
    assert has_service(store, "app", 1)
    with pytest.raises(ocistore.UsageError, match="x509 must hold one whole private key"):
        apply({"key": tmp_path / "x509"}, services=[])
