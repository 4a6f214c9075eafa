"""The server's limits, and units that send what they should not."""

import copy
import json
import random
import socket
import struct
from contextlib import suppress

import trio
import trio.testing
from websockets.exceptions import ConnectionClosed

from ocistore.aos.link.channel import Channel
from ocistore.aos.link.websocket import LinkError, WebSocket
from ocistore.fleet import limits
from tests.kit.commands import eventually


def answer_to(server, head):
    """The status line that a request's head alone gets."""
    address = "127.0.0.1", int(server.url.rpartition(":")[2])
    context = server.context(server.directory / "admin.p12")
    with context.wrap_socket(socket.create_connection(address, 30), server_hostname="localhost") as stream:
        stream.sendall(head)
        return stream.recv(4096).partition(b"\r\n")[0].decode()


def test_a_request_past_a_limit_is_refused_before_it_has_come(server):
    def post(path, size):
        form = "Content-Type: multipart/form-data; boundary=x"
        return answer_to(
            server, f"POST /api/v11/{path} HTTP/1.1\r\nHost: x\r\n{form}\r\nContent-Length: {size}\r\n\r\n".encode()
        )

    assert "413" in post("deployment-bundles/upload/", 2 * limits.UPLOAD_SIZE)
    assert "413" in post("unit-sets/", limits.BODY_SIZE + 1)
    assert "431" in answer_to(server, b"GET / HTTP/1.1\r\nX: " + b"x" * limits.HEAD_SIZE)
    with socket.create_connection(("127.0.0.1", int(server.url.rpartition(":")[2]))) as probe:  # It ends with a reset.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert "400" in answer_to(server, b"\x00\xff\r\n\r\n")
    for method, path, body, words in (
        ("GET", f"units/?limit={limits.PAGE_SIZE + 1}", None, "limit"),
        ("GET", "units/?limit=", None, "limit"),
        ("GET", "units/?offset=-1", None, "offset"),
        ("POST", "unit-sets/", {"title": "x" * (limits.NAME_LENGTH + 1)}, "title"),
        ("POST", "unit-sets/", {"title": "a\nb"}, "printable"),
        ("POST", "campaigns/", {"validation_batch_id": "x", "stop_rules": {"error_rate": True}}, "error_rate"),
        ("POST", "unit-sets/all/units/", {"system_uids": ["x"] * (limits.LIST_LENGTH + 1)}, "10000"),
        ("POST", "campaigns/", {"validation_batch_id": "x", "stop_rules": {"errorrate": 0}}, "errorrate"),
    ):
        response = server.request(method, path, body)
        assert (response.status_code, words in response.json()["message"]) == (422, True), response.text
    assert server.api("POST", "unit-sets/", {"title": "'; DROP TABLE units; --%"})["units_count"] == 0
    assert server.get("unit-sets/?search=%25")["total"] == 1 and not server.blob_names()


def test_what_is_just_at_a_limit_is_taken(server, stock):
    def padded(document, size):
        return document[:-1].ljust(size - 1) + b"}"

    assert server.get(f"units/?limit={limits.PAGE_SIZE}")["total"] == 0
    body = padded(json.dumps({"title": "x" * limits.NAME_LENGTH}).encode(), limits.BODY_SIZE)
    fields = f"Host: x\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
    head = f"POST /api/v11/unit-sets/ HTTP/1.1\r\n{fields}"
    assert "201" in answer_to(server, f"{head}\r\nX: ".encode().ljust(limits.HEAD_SIZE - 4, b"x") + b"\r\n\r\n" + body)

    van = stock("van").open()
    server.api("POST", f"unit-sets/{'x' * limits.NAME_LENGTH}/units/", {"system_uids": ["van"] * limits.LIST_LENGTH})
    van.report(
        nodes=[van.node | {"identity": {"codename": str(n)}} for n in range(limits.REPORTED_NODES)],
        items=[{"item": {"id": str(n)}, "version": "1", "state": "installed"} for n in range(limits.REPORTED_ITEMS)],
        instances=[{"instances": [{"instance": n, "state": "active"} for n in range(limits.REPORTED_INSTANCES)]}],
    )
    van.ask("requestBlobUrls", "blobUrls", digests=[str(n) for n in range(limits.DIGESTS)])
    van.socket.send(padded(van.frame({"messageType": "novelty"}, txn="largest"), limits.MESSAGE_SIZE))
    assert van.next("largest") == {"messageType": "ack"} and server.get("units/van/alerts/")["total"] == 0


def test_callers_that_ask_too_often_are_told_to_wait(server, stock):
    def refused_after(most, ask):
        response = next(each for each in (ask() for _ in range(10 * most)) if each.status_code == 429)
        return int(response.headers["Retry-After"]) >= 1 and "too many" in response.json()["message"]

    assert refused_after(limits.REFUSALS[1], lambda: server.request("GET", "units/", by=None))
    assert refused_after(limits.CONNECTS[1], stock("van").discover)
    viewer = server.add_user("vera", "viewer")
    assert refused_after(limits.REQUESTS[1], lambda: server.request("GET", "users/me/", by=viewer))
    assert stock("bus").discover().status_code == 200


def test_a_unit_that_sends_too_much_is_put_off_or_cut_off_and_what_is_kept_of_it_is_bounded(server, stock):
    van, bus = stock("van").open(), stock("bus").open()
    for _ in range(2):
        van.send("alerts", items=[{"tag": "coreAlert", "message": "x" * 50}] * limits.KEPT_ALERTS)
    items = [{"item": {"id": str(n)}, "version": "1", "state": "installed"} for n in range(limits.REPORTED_ITEMS + 1)]
    van.report(items=items)
    alerts = server.get("units/van/alerts/?limit=1")
    assert alerts["total"] == limits.KEPT_ALERTS and "number of items" in alerts["items"][0]["message"]

    tram, sample = stock("tram").open(), {"partitions": [{"name": f"{n}" * 60, "usedSize": 1} for n in range(16)]}
    tram.send("monitoringData", instances=[{"items": [sample]}] * 200)
    assert (
        limits.SAMPLE_SIZE / 4 < len(server.request("GET", "units/tram/monitoring/").content) < limits.SAMPLE_SIZE + 200
    )
    (coach := stock("coach")).open(instances=[{"instances": [{}] * 250_000}])
    assert coach.report(items=items)["messageType"] == "nack"
    assert "number of its objects" in server.get("units/coach/alerts/")["items"][0]["message"] and not coach.has(
        "desiredStatus"
    )

    nack = next(
        each for each in (van.send("novelty") for _ in range(10 * limits.MESSAGES[1])) if each["messageType"] == "nack"
    )
    assert nack["retryAfter"] > 0 and bus.send("novelty") == {"messageType": "ack"}
    with suppress(ConnectionClosed):
        van.socket.send(bytes(limits.MESSAGE_SIZE + 1))
    assert van.has_ended.wait(10)
    eventually(lambda: not server.is_online("van"))
    assert f"past the limit of {limits.MESSAGE_SIZE:,} bytes" in server.log and server.is_online("bus")


ODDITIES = None, True, -1, 2**70, 1e308, "", "\0\ud800'\"", "x" * 5000, [], [[]], [None], {}, {"id": {}}


def places(value, path=()):
    inner = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, each in inner:
        yield (*path, key)
        yield from places(each, (*path, key))


def spoilt(message, chance):
    inner = message = copy.deepcopy(message)
    *path, last = chance.choice([each for each in places(message) if each != ("messageType",)])
    for key in path:
        inner = inner[key]
    inner[last] = chance.choice(ODDITIES)
    return message


def test_nothing_that_a_unit_sends_stops_the_server_or_touches_another_unit(server, stock):
    vans, bus, chance = [stock(f"van-{n}").open() for n in range(4)], stock("bus").open(), random.Random(1)
    campaign = server.ship("app:1")
    status = bus.desired("app:1")
    for each in (bus, *vans):
        each.report(**each.running(status))
    server.ended(campaign)
    (entry,), log = status["instances"], server.api("POST", "units/bus/logs/", {})
    about = {"item": entry["item"], "subject": entry["subject"], "instance": 0, "node": {"codename": "main"}}
    error, sample = (
        {"errorInfo": {"aosCode": 1, "message": "x"}},
        {"ram": 1, "partitions": [{"name": "x", "usedSize": 1}]},
    )
    own = {"ocistore": {"sequence": 1, "refusedSequence": 1, "refusal": "x"}, "unitConfig": [{"version": "1", **error}]}
    messages = {
        "unitStatus": {"isDeltaInfo": False, "nodes": [bus.node], **bus.running(status, "failed"), **own},
        "requestBlobUrls": {"correlationId": "x", "digests": [status["items"][0]["indexDigest"]]},
        "alerts": {"items": [{"tag": "x", "value": 1, "timestamp": "x", **about, **error}]},
        "monitoringData": {"nodes": [{**about, "items": [sample]}], "instances": [{**about, "items": [sample]}]},
        "pushLog": {"correlationId": log["id"], "part": 1, "partsCount": 1, "content": "forged", **about},
        "overrideEnvVarsStatus": {"statuses": [{"statuses": [{"name": "x", **error}]}]},
        "newState": {"state": "x", "stateChecksum": "x", **about},
        "stateRequest": {"default": False, **about},
        "installUnitCertificatesConfirmation": {"certificates": [{"type": "online", **error}]},
    }

    def rows_of_bus():
        (unit,) = server.query("SELECT id, plan, report, sequence, key FROM units WHERE system_uid = 'bus'")
        below = "unit_items", "grants", "alerts", "samples", "logs", "states"
        return unit, [server.query(f"SELECT * FROM {each} WHERE unit_id = '{unit[0]}'") for each in below]

    before = rows_of_bus()
    for van in vans:
        for frame in (b"", b"[]", b"\xff", "text", b"[" * 100_000, b'{"header": {"version": 7}, "data": 1}'):
            van.socket.send(frame)
        for _ in range(180):
            kind = chance.choice([*messages, *["unitStatus"] * 6])
            van.socket.send(van.frame(spoilt({"messageType": kind, **messages[kind]}, chance)))
    for van in vans:
        eventually(lambda van=van: van.report(**van.running(status))["messageType"] == "ack")
        assert server.get(f"units/{van.system_id}/") and server.get(f"units/{van.system_id}/alerts/")["total"]
        assert server.get(f"units/{van.system_id}/monitoring/")["total"]
    assert rows_of_bus() == before and bus.report(**bus.running(status)) == {"messageType": "ack"}


def test_a_busy_end_of_a_link_puts_a_message_off_for_longer_than_its_tries_would_last_and_then_takes_it_once():
    async def handle(message):
        taken.append(message.type)

    async def keep(channel, *tasks):
        with suppress(LinkError):
            await channel.run(handle, *tasks)

    async def converse():
        async def send():
            await unit.send({"messageType": "unitStatus"})
            tasks.cancel_scope.cancel()

        streams = trio.testing.memory_stream_pair()
        sockets = [WebSocket.on_stream(each, b"", is_client=each is streams[0], largest=1000) for each in streams]
        unit, busy = (
            Channel(sockets[0], "van", 10),
            Channel(sockets[1], "van", 10, lambda: 20 * (trio.current_time() < 100)),
        )
        async with trio.open_nursery() as tasks:
            tasks.start_soon(keep, busy)
            tasks.start_soon(keep, unit, send)
        return trio.current_time()

    taken = []
    assert 100 < trio.run(converse, clock=trio.testing.MockClock(autojump_threshold=0)) < 125 and taken == [
        "unitStatus"
    ]
