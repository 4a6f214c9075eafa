"""Containers' networks, as `run` and `prepare` make them, with another machine beside ours."""

import json
import socket
import subprocess
import time
from pathlib import Path

import pytest

import ocistore
from ocistore.network.membership import maintain
from tests.kit.commands import next_line, run
from tests.kit.images import busybox_layer
from tests.kit.networks import NEEDED, interfaces, neighbour, own_network
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged(*NEEDED, "nsenter", "unshare")

FOREIGN = "table inet theirs {\n\tchain input {\n\t\ttcp dport 1 drop\n\t}\n}\n"
SERVER = "trap 'exit 0' TERM; for port in 80 81 82; do httpd -p $port -h /; done; echo up; sleep 999 & wait"


@pytest.fixture(autouse=True)
def outside(cli, tmp_path):
    """Each test must leave the interfaces and the rules as it found them."""
    cli.configure(runtimeDir=str(tmp_path / "run"))
    with own_network(), neighbour(tmp_path / "wan") as there:
        run("nft", "-f", "-", input=FOREIGN.encode())
        yield there
        assert (interfaces(), run("nft", "list", "ruleset")) == (["lo", "wan"], FOREIGN)


@pytest.fixture
def install(cli, image):
    def make(item, **item_config):
        files = tar(file("name", item), file("data", bytes(100_000)))
        cli("import", image(busybox_layer(), files, codec="", item_config=item_config), item)

    return make


@pytest.fixture
def server(cli, outside, cleanup):
    """Starts an item's web servers. Ending the test stops them."""

    def start(item, *flags):
        arguments = "run", item, "--network", "bridge", *flags, "--", "sh", "-c", SERVER
        process = cleanup.enter_context(cli.start(*arguments, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE))
        cleanup.callback(process.terminate)
        next_line(process.stdout)
        return process

    return start


def client(cli, item, script):
    return cli("run", item, "--network", "bridge", "--", "sh", "-c", f"{script}; true")


def fetch(url, *prefix):
    command = *prefix, "timeout", "1", "busybox", "wget", "-qO-", url
    return subprocess.run(command, capture_output=True, timeout=60, check=False).stdout


def address_of(tmp_path):
    (config,) = (tmp_path / "run").glob("ocistore-*/config.json")
    return json.loads(config.read_text())["annotations"]["io.ocistore.address"]


def test_names_are_known_to_all_and_only_allowed_connections_pass(cli, install, server):
    install("ghcr.io/me/db:1", hostname="data")
    install("cheat:1", hostname="db")
    install("app:1", allowedConnections={"ghcr.io/me/db/80-81/tcp": {}, "db/82/udp": {}, 'x" drop/1': {}})
    server("cheat")
    server("ghcr.io/me/db")
    tries = "db:80", "data:81", "0.default.db:80", "db:82", "cheat:80"
    script = "; ".join(f"(echo {each} $(timeout 1 wget -qO- {each}/name 2>&1)) &" for each in tries).replace("&;", "&")
    answers = dict(line.partition(" ")[::2] for line in client(cli, "app", f"{script} wait").splitlines())
    assert [each for each in tries if answers[each] == "ghcr.io/me/db:1"] == list(tries[:3])
    assert not any("cheat:1" in answer or "bad address" in answer for answer in answers.values())
    assert "db:1" not in client(cli, "cheat", "timeout 1 wget -qO- data/name")


def test_a_container_reaches_the_world_but_the_world_only_its_published_ports(
    cli, install, server, outside, tmp_path, image
):
    install("web:1")
    server("web", "-p", "8080:80", "-p", "127.0.0.1:8081:81")
    assert [fetch(f"{host}/name") for host in ("127.0.0.1:8080", "192.0.2.1:8080", "127.0.0.1:8081")] == [b"web:1"] * 3
    direct = f"{address_of(tmp_path)}:80"
    from_outside = [fetch(f"{host}/name", *outside) for host in ("192.0.2.1:8080", "192.0.2.1:8081", direct)]
    assert from_outside == [b"web:1", b"", b""]

    run(*outside, "ip", "route", "del", "default")  # So the answer comes only if the question was masqueraded.
    assert "1 packets received" in client(cli, "web", "ping -c1 -W5 192.0.2.2")
    assert "another container has it" in cli.fails(6, "run", "web", "-p", "8080:80", "--", "true")
    other = "--root", tmp_path / "other"
    cli(*other, "import", image(busybox_layer(), codec=""), "web:1")
    assert "another container has it" in cli.fails(6, *other, "run", "web", "-p", "8081:80", "--", "true")
    with socket.create_server(("127.0.0.1", 9000)):
        assert "a program of the host" in cli.fails(6, "run", "web", "-p", "9000:80", "--", "true")
    assert "only with --network bridge" in cli.fails(2, "run", "web", "--network", "none", "-p", "1:1")
    assert "as in 8080:80" in cli.fails(2, "run", "web", "-p", "80;drop:80")


def test_a_stream_of_udp_that_began_before_its_container_reaches_it(cli, install, server, tmp_path, cleanup):
    install("web:1")
    server("web")  # So that connections are tracked already.
    sender = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    sender.sendto(b"early", ("192.0.2.1", 7000))
    cli("prepare", "web", tmp_path / "bundle", "--instance", "1", "-p", "7000:7/udp")
    cleanup.callback(cli, "release", tmp_path / "bundle")
    sender.sendto(b"late", ("192.0.2.1", 7000))
    counts = run("nsenter", f"--net={tmp_path}/bundle/.ocistore/network", "cat", "/proc/net/snmp").splitlines()
    assert dict(zip(*(line.split() for line in counts if line.startswith("Udp:")), strict=True))["NoPorts"] == "1"


def test_the_last_part_of_a_name_allows_a_connection_only_if_one_item_has_it(cli, install, server):
    for item in ("ghcr.io/me/db:1", "ghcr.io/you/db:1"):
        install(item, hostname=item.split("/")[1])
    install("app:1", allowedConnections={"db/80": {}})
    server("ghcr.io/me/db")
    assert client(cli, "app", "timeout 5 wget -qO- me/name") == "ghcr.io/me/db:1"
    server("ghcr.io/you/db")
    assert client(cli, "app", "timeout 1 wget -qO- you/name & timeout 1 wget -qO- me/name; wait") == ""


def test_a_container_cannot_send_from_another_address(cli, install):
    cli.configure(capabilities=["NET_ADMIN", "NET_RAW"])
    install("web:1")
    script = """
        ping -c1 -W5 192.0.2.1 >/dev/null && echo own
        ip address add 10.87.9.9/32 dev eth0; ping -c1 -W1 -I 10.87.9.9 192.0.2.1 >/dev/null && echo other"""
    before = Path("/proc/thread-self/net/snmp").read_text().splitlines()
    assert client(cli, "web", script) == "own\n"
    names, *counts = (
        line.split()
        for line in (*before, *Path("/proc/thread-self/net/snmp").read_text().splitlines())
        if line.startswith("Icmp:")
    )
    assert int(counts[2][names.index("InEchos")]) - int(counts[0][names.index("InEchos")]) == 1


def test_speeds_bind(cli, install, server, tmp_path):
    install("web:1", quotas={"uploadSpeed": 50_000, "downloadSpeed": 70_000})
    server("web")
    rates = {
        each["dev"][:3]: each["options"]["rate"]
        for each in json.loads(run("tc", "-j", "qdisc"))
        if each["kind"] == "tbf"
    }
    assert rates == {"bwp": 50_000, "vet": 70_000}
    began = time.monotonic()
    assert len(run("busybox", "wget", "-qO-", f"{address_of(tmp_path)}/data")) == 100_000
    assert time.monotonic() - began > (100_000 - 12_500) / 50_000  # A slow machine only makes it longer.


@pytest.mark.parametrize("quota", ["uploadLimit", "downloadLimit"])
def test_a_daily_limit_binds_across_restarts_until_the_next_day(cli, install, quota, monkeypatch):
    install("app:1", quotas={quota: 25_000})

    def answered(count):
        return client(
            cli, "app", f"for n in $(seq {count}); do ping -c1 -W1 -s10000 192.0.2.2 >/dev/null && echo; done"
        ).count("\n")

    monkeypatch.setenv("TZ", "AAA+12")
    assert [answered(1), answered(2), answered(1)] == [1, 1, 0]
    monkeypatch.setenv("TZ", "AAA-12")  # It is tomorrow there.
    assert answered(1) == 1
    monkeypatch.setenv("TZ", "AAA+12")
    assert answered(2) == 1


@pytest.mark.parametrize("is_deleted", [False, True], ids=["flushed", "deleted"])
def test_a_running_container_gets_a_new_day_s_allowance_and_rules_that_were_flushed(
    cli, install, tmp_path, monkeypatch, cleanup, is_deleted
):
    install("web:1", quotas={"uploadLimit": 15_000})
    store = cleanup.enter_context(ocistore.Store(cli.root, config=cli.config))

    def set_zone(zone):
        monkeypatch.setenv("TZ", zone) if zone else monkeypatch.undo()
        time.tzset()

    def is_answered():
        there = "nsenter", f"--net={tmp_path}/bundle/.ocistore/network"
        return not subprocess.run(
            [*there, "busybox", "ping", "-qc1", "-W1", "-s10000", "192.0.2.2"], timeout=60, check=False
        ).returncode

    cleanup.callback(set_zone, None)
    set_zone("AAA+12")
    store.prepare("web", tmp_path / "bundle", network="bridge")
    cleanup.callback(store.release, tmp_path / "bundle")
    assert is_answered()
    maintain(store._store)
    (table,) = (line for line in run("nft", "list", "tables").splitlines() if "ocistore" in line)
    run("nft", "-f", "-", input=(f"flush ruleset\n{FOREIGN}" if is_deleted else f"flush {table}").encode())
    maintain(store._store)
    assert not is_answered()
    set_zone("AAA-12")
    maintain(store._store)
    assert is_answered()


def test_the_network_of_a_run_that_was_killed_is_cleared_away(cli, install, server):
    install("web:1", quotas={"uploadSpeed": 50_000})
    process = server("web", "-p", "8080:80")
    process.kill()
    process.wait(60)
    assert len(interfaces()) == 4
    cli("gc")
    assert interfaces() == ["lo", "wan"]
