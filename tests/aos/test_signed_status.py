"""`requireSignedStatus`: each test tries to have a unit take a status that it should not."""

import base64
import json
from pathlib import Path

import pytest

import ocistore
from tests.kit import keys
from tests.kit.commands import run
from tests.kit.tars import file, tar

pytestmark = pytest.mark.needs("openssl")


@pytest.fixture
def publish(pki, image, tmp_path, cleanup):
    builder = cleanup.enter_context(ocistore.Store(tmp_path / "builder"))

    def make(version, *, signer=pki.signer, unit=pki.unit, **options):
        item = builder.import_image(image(tar(file("version", version))), f"app:{version}")
        chain = [signer.cert, pki.intermediate.cert]
        published = builder.publish(
            item, to=tmp_path / "www", key=signer.key, chain=chain, units=[unit.cert], **options
        )
        return json.loads(Path(published.desired_statuses[0]).read_text())

    return make


@pytest.fixture
def apply(cli, pki, tmp_path):
    """Returns the message of a refusal, or else the desired items."""
    cli.configure(requireSignedStatus=True, caCert=str(pki.root.cert), unitKey=str(pki.unit.key))

    def attempt(status, **options):
        (path := tmp_path / "www/status.json").write_text(json.dumps(status))
        with ocistore.Store(cli.root, config=cli.config) as store:
            try:
                store.apply(path, **options)
            except ocistore.IntegrityError as error:
                return str(error)
            return [str(item) for item in store.items() if item.holds]

    return attempt


def test_openssl_verifies_the_signature_as_the_manual_describes_it(publish, pki, tmp_path):
    status = publish("1", sequence=7)
    (tmp_path / "value").write_bytes(base64.b64decode(status["ocistoreSignature"].pop("value")))
    (tmp_path / "public").write_text(run("openssl", "x509", "-in", pki.signer.cert, "-pubkey", "-noout"))
    signed = b"ocistore desired status\0" + json.dumps(status, sort_keys=True, separators=(",", ":")).encode()
    run("openssl", "dgst", "-sha256", "-verify", tmp_path / "public", "-signature", tmp_path / "value", input=signed)
    assert status["ocistoreSignature"].items() >= {"systemId": "unit", "sequence": 7}.items()


def test_an_older_status_is_refused_and_going_back_is_a_new_one(publish, apply):
    first, second = publish("1"), publish("2")
    assert apply(second, dry_run=True) == [] and apply(first) == ["app:1"]
    assert apply(second) == apply({"header": {"version": 6}, "data": second}) == ["app:2"]
    assert "not newer" in apply(first) and "not newer" in apply(first, dry_run=True)
    assert "not newer" in apply(publish("3", sequence=second["ocistoreSignature"]["sequence"]))
    assert apply(publish("1")) == ["app:1"]


def test_a_build_machine_whose_clock_is_behind_still_counts_up(publish):
    assert [publish("1", **each)["ocistoreSignature"]["sequence"] for each in ({"sequence": 2**52}, {})] == [
        2**52,
        2**52 + 1,
    ]


def test_a_status_that_is_unsigned_or_changed_is_refused(publish, apply):
    status = publish("1")
    signature = status["ocistoreSignature"]
    changes = [
        {"instances": []},
        {"SERVICES": []},
        {"unitConfig": {}},
        {"services": [status["services"][0] | {"version": "9"}]},
        *(
            {"ocistoreSignature": signature | each}
            for each in ({"sequence": 2**52}, {"systemId": "x"}, {"Sequence": 5})
        ),
        *({"ocistoreSignature": each} for each in (None, [], "x", {}, signature | {"value": "!"})),
        {"ocistoreSignature": signature | {"value": status["services"][0]["signs"]["value"]}},
    ]
    assert [change for change in changes if "is refused" not in apply(status | change)] == []
    del status["ocistoreSignature"]
    assert "it is not signed" in apply(status, allow_unsigned=True)


def test_another_unit_s_status_is_refused_by_its_key_and_by_its_id(publish, apply, pki, cli):
    assert "has another key" in apply(publish("1", unit=pki.stranger))
    assert "and this is 'unit'" in apply(publish("1", unit=pki.stranger), cert=pki.unit.cert)
    cli.configure(systemId="van-7")
    assert "and this is 'van-7'" in apply(publish("1"))


def test_no_stranger_unit_or_tls_client_can_sign(publish, apply, pki, tmp_path):
    client = keys.identity(tmp_path, "client", pki.intermediate, (*keys.LEAF, "extendedKeyUsage=clientAuth"))
    assert "not issued for code signing" in apply(publish("1", signer=client))
    assert "no valid chain" in apply(publish("1", signer=keys.identity(tmp_path, "self")))
    assert "the unit's own" in apply(publish("1", signer=pki.unit))


def test_a_slip_in_the_setting_requires_it_and_without_it_a_published_status_may_be_edited(publish, apply, cli):
    edited = publish("1") | {"sotaSchedule": {"type": "force"}}
    cli.configure(requireSignedStatus=None, requireSignedStatuses=True)
    assert "does not match" in apply(edited)
    cli.configure(requireSignedStatuses=None)
    assert apply(edited) == ["app:1"]


def test_sections_are_included_before_signing_and_checked_then(publish, apply, tmp_path):
    (included := tmp_path / "more.json").write_text('{"SotaSchedule": {"type": "trigger"}, /* later */}')
    assert apply(publish("1", include=included)) == []
    included.write_text('{"sotaSchedule": {"type": "trigga"}}')
    with pytest.raises(ocistore.FormatError, match="did you mean 'trigger'"):
        publish("2", include=included)
