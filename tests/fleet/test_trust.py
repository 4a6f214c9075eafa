"""Each rule of trust, with an attempt to break it."""

import base64
import json
import re
import time
from datetime import UTC, datetime

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key, pkcs12
from cryptography.x509.oid import ExtendedKeyUsageOID

from ocistore.aos.protocol.own_keys import SIGNATURE
from ocistore.aos.protocol.signature import digest_of
from ocistore.fleet.application import ROUTES
from tests.kit.commands import Cli, eventually, run
from tests.kit.fleets import Server, archive, pem_of
from tests.kit.stock import StockUnit, certificate_request, new_key


def provisioning(name, *extensions, key=None):
    request = certificate_request(key or new_key(), name, *extensions)
    return {"system_uid": name, "online_public_csr": request, "offline_public_csr": request}


def resigned(status, key, *chain, **stated):
    """The status with a whole, well-formed signature by this key."""
    certificates = [
        {"fingerprint": str(number), "certificate": base64.b64encode(each.public_bytes(Encoding.DER)).decode()}
        for number, each in enumerate(chain)
    ]
    fields = {key: value for key, value in status[SIGNATURE].items() if key != "value"} | stated
    fields["trustedTimestamp"] = datetime.now(UTC).isoformat()
    chains = [{"name": fields["chainName"], "fingerprints": [each["fingerprint"] for each in certificates]}]
    status = status | {"certificates": certificates, "certificateChains": chains, SIGNATURE: fields}
    value = key.sign(digest_of(status), PKCS1v15(), Prehashed(hashes.SHA256()))
    return status | {SIGNATURE: fields | {"value": base64.b64encode(value).decode()}}


def pair_in(*paths):
    data = b"".join(path.read_bytes() for path in paths)
    return load_pem_private_key(data, None), *x509.load_pem_x509_certificates(data)


@pytest.mark.needs("openssl")
def test_a_unit_takes_only_its_own_newer_statuses_and_none_that_a_unit_or_a_user_has_signed(server, stock, cli):
    def applying(status):
        (path := cli.root.with_name("status.json")).write_text(json.dumps(status))
        return "apply", path

    server.enrol(cli, "van")
    own, others = cli.root / "enrolment", stock("bus").open().desired()
    signer = pair_in(server.directory / "keys/signer.pem")
    unit = pair_in(own / "online.key", own / "online.pem")
    key, certificate, authorities = pkcs12.load_key_and_certificates(
        (server.directory / "admin.p12").read_bytes(), None
    )
    for impostor in (unit, (key, certificate, *authorities)):
        assert "certificate" in cli.fails(4, *applying(resigned(others, *impostor, systemId="van")))
        (leaf := cli.root.with_name("leaf.pem")).write_bytes(
            b"".join(c.public_bytes(Encoding.PEM) for c in impostor[1:])
        )
        with pytest.raises(AssertionError, match="verification failed"):  # So a stock unit refuses their packages too.
            run("openssl", "verify", "-CAfile", server.ca, "-untrusted", leaf, leaf)
    assert "bus" in cli.fails(4, *applying(others))
    assert "sign" in cli.fails(4, *applying({key: value for key, value in others.items() if key != SIGNATURE}))
    assert "signature" in cli.fails(4, *applying(others | {SIGNATURE: others[SIGNATURE] | {"systemId": "van"}}))
    cli(*applying(resigned(others, *signer, systemId="van", sequence=10)))
    assert "not newer" in cli.fails(4, *applying(resigned(others, *signer, systemId="van", sequence=9)))


def test_a_certificate_is_good_only_for_its_own_holder_and_purpose(server, stock, tmp_path):
    admin, van, bus = stock("admin"), stock("van").open(), stock("bus").open()
    for route in ROUTES:
        path = re.sub(r"\{\w+\}", "van", route.path)
        assert server.request(route.method, path, {}, by=admin.identity).status_code in (403, 429)
    assert server.request("POST", "/sd/v7/", {"version": 7, "systemId": "admin"}).status_code in (403, 429)
    time.sleep(1)  # Refusals have a rate.
    assert server.request("GET", "units/", by=None).status_code == 401
    assert server.request("GET", "/ws/v7/").status_code == 403
    assert van.discover(systemId="bus").status_code == 403

    van.socket.send(van.frame({"messageType": "unitStatus", "nodes": []}, systemId="bus"))
    assert van.has_ended.wait(10) and van.socket.close_code == 1008
    assert server.get("units/bus/")["nodes"] and server.is_online("bus")

    bus.install(bus.offline_key, bus.certificates["offline_certificate"])
    assert bus.discover().status_code == 401
    with Server(tmp_path / "other") as other:
        other.start()
        with pytest.raises(httpx.TransportError):
            server.request("GET", "users/me/", by=other.directory / "admin.p12")


def test_a_request_for_a_certificate_gets_nothing_that_it_asks_for_but_its_key(server):
    wishes = x509.BasicConstraints(True, None), x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CODE_SIGNING])
    chain = server.api("POST", "units/provisioning/", provisioning("van", *wishes))["online_certificate"]
    leaf, authority = x509.load_pem_x509_certificates(chain.encode())
    assert not leaf.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    assert list(leaf.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value) == [
        ExtendedKeyUsageOID.CLIENT_AUTH
    ]
    now = datetime.now(UTC)
    assert (now - leaf.not_valid_before_utc).days >= 29 and (authority.not_valid_after_utc - now).days > 20 * 365

    for body, status, words in (
        (provisioning("van"), 409, "enrolled already"),
        (provisioning("van") | {"system_uid": "bus"}, 400, "not for"),
        (provisioning("bus") | {"online_public_csr": "junk"}, 400, "cannot be read"),
        (provisioning("bus") | {"system_uid": "../bus"}, 422, "system_uid"),
    ):
        response = server.request("POST", "units/provisioning/", body)
        assert (response.status_code, words in response.json()["message"]) == (status, True), response.text
    assert server.get("units/")["total"] == 1


def test_a_token_enrols_only_while_it_is_valid_and_does_nothing_else(server):
    def enrol(token, name, key=None):
        headers = {"Authorization": f"Token {token['token']}"}
        return server.request("POST", "units/provisioning/", provisioning(name, key=key), by=None, headers=headers)

    server.api("POST", "unit-sets/", {"title": "lab"})
    once, expired, revoked = (
        server.api("POST", "tokens/", each) for each in ({"uses": 1, "unit_sets": ["lab"]}, {"valid_for": 0}, {})
    )
    theirs = server.api("POST", "tokens/", {}, by=server.add_user("olga", "operator"))
    server.api("DELETE", f"tokens/{revoked['id']}/")
    server.api("DELETE", "users/olga/")
    key = new_key()
    assert [enrol(once, "van", key).status_code for _ in range(2)] == [201, 201]  # Its answer may have been lost.
    assert [enrol(each, "bus").status_code for each in (once, expired, revoked, theirs, {"token": "0"})] == [403] * 5
    assert [each["title"] for each in server.get("units/van/")["unit_sets"]] == ["all", "lab"]
    assert (
        server.request("GET", "units/", by=None, headers={"Authorization": f"Token {once['token']}"}).status_code == 401
    )
    assert once["token"][:32].encode() not in repr(server.query("SELECT * FROM tokens")).encode()


def test_a_unit_tells_no_token_to_a_server_that_has_another_ca(server, cli):
    secret, _ = server.api("POST", "tokens/", {})["token"].split(".")
    assert "is not the server" in cli.fails(4, "enrol", server.url, "--token", f"{secret}.{'0' * 64}", "--id", "van")
    assert "whole token" in cli.fails(2, "enrol", server.url, "--token", secret)
    assert not server.get("units/")["total"] and not (cli.root / "enrolment/enrolment.json").exists()
    server.enrol(cli, "van")
    server.enrol(cli, "van")
    assert "enrolled already" in Cli(cli.root.with_name("second")).fails(
        6, *server.api("POST", "tokens/", {})["command"].split()[1:], "--id", "van"
    )


def test_each_role_can_do_only_its_own_work_and_the_audit_log_has_it(server, tmp_path):
    users = {role: server.add_user(f"a-{role}", role) for role in ("operator", "publisher", "viewer")}
    file = {"file": ("app.tar", archive(tmp_path, "app:1").read_bytes())}

    def allowed(method, path, body=None, **options):
        statuses = {role: server.request(method, path, body, by=each, **options) for role, each in users.items()}
        return [role for role, each in statuses.items() if each.status_code != 403]

    assert allowed("POST", "deployment-bundles/upload/", files=file, data={"item": "app:1"}) == ["publisher"]
    batch = server.built(server.get("deployment-bundles/")["items"][0])["verification_batch_id"]
    decisions = [{"architecture": server.get(f"verification-batch/{batch}/")["architectures"][0], "is_approved": True}]
    assert allowed("PATCH", f"verification-batch/{batch}/", decisions) == ["operator"]
    assert allowed("GET", "units/") == allowed("GET", "audit/") == ["operator", "viewer"]
    assert allowed("GET", "users/") == allowed("PATCH", "users/a-viewer/", {"role": "admin"}) == []
    for route in (each for each in ROUTES if each.method != "GET" and each.right):
        path = re.sub(r"\{\w+\}", "x", route.path)
        assert server.request(route.method, path, {}, by=users["viewer"]).status_code == 403

    done = {(each["user"], each["action"]) for each in server.get("audit/?limit=1000")["items"]}
    assert {("a-publisher", "uploaded"), ("a-operator", "approved"), ("a-viewer", "was refused")} <= done
    assert {server.request(each, "audit/").status_code for each in ("POST", "PATCH", "PUT", "DELETE")} == {405}

    server.cli("user", "renew", "a-operator", "--output", renewed := tmp_path / "renewed.p12")
    server.cli("user", "remove", "a-viewer")
    statuses = [server.request("GET", "units/", by=each) for each in (users["operator"], users["viewer"], renewed)]
    assert [each.status_code for each in statuses] == [401, 401, 200]


def test_a_blob_is_sealed_once_and_its_key_reaches_only_the_units_that_are_to_have_it(server, stock):
    van, bus, tram = (stock(name).open() for name in ("van", "bus", "tram"))
    batch = server.upload("app:1")
    index = server.get("services/app/")["versions"][0]["index_digest"]
    server.api("POST", "subjects/", {"label": "vans"})
    server.api("POST", "subjects/vans/units/", {"system_uids": ["van", "bus"]})
    server.api("POST", "subjects/vans/services/", {"service_ids": ["app"]})
    assert van.blob_entry(index) is None  # No campaign has reached it.
    server.roll_out(batch)
    van.desired("app:1"), bus.desired("app:1")
    entry = van.blob_entry(index)
    assert entry == bus.blob_entry(index) and tram.blob_entry(index) is None
    assert b"manifests" not in server.request("GET", entry["urls"][0], by=None).content

    claim = {"item": {"id": server.get("services/app/")["id"]}, "version": "1", "state": "installed"}
    tram.report(items=[claim])
    assert tram.blob_entry(index) is None
    shown = [
        server.request("GET", re.sub(r"\{\w+\}", "app", each.path)).text for each in ROUTES if each.method == "GET"
    ]
    assert not any(entry["decryptInfo"]["blockKey"] in each for each in shown)
    for path in (
        "../keys/root.pem",
        "..%2Fkeys%2Froot.pem",
        f"..%2Fuploads%2F{server.get('deployment-bundles/')['items'][0]['id']}",
    ):
        assert server.request("GET", f"/blobs/{path}", by=None).status_code == 404


def test_a_deleted_unit_loses_its_link_and_its_certificate_stays_dead_when_its_id_is_used_again(
    server, stock, tmp_path
):
    van = stock("van").open()
    van.desired()
    (stolen := tmp_path / "stolen.pem").write_bytes(pem_of(van.key, van.certificate))
    server.api("DELETE", "units/van/")
    assert van.has_ended.wait(10) and van.discover().status_code == 401
    with StockUnit(server, "van") as successor:
        successor.open()
        eventually(lambda: server.is_online("van"))
        assert server.request("POST", "/sd/v7/", {"version": 7, "systemId": "van"}, by=stolen).status_code == 401
