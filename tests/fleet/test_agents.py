"""The real server with a real agent, and real containers."""

import random
import signal
import time
from pathlib import Path

import pytest

from tests.kit.agents import CRASH, SERVE, Unit, kill
from tests.kit.commands import eventually, run
from tests.kit.harm import flip_bit
from tests.kit.networks import NEEDED, own_network
from tests.kit.objects import plain_objects
from tests.kit.servers import tunnel
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged(*NEEDED, "openssl")

# These are about the agent, to which the database makes no difference.
on_sqlite = pytest.mark.parametrize("database", [""], ids=["sqlite"])
KIT = Path(__file__).parents[1] / "kit"


def bulk(seed, size):
    return tar(file("bulk", random.Random(seed).randbytes(size)))


def running(unit):
    return {each.codename: f"{each.version} {each.state}" for each in unit.ps().values()}


def test_a_unit_gets_a_version_then_a_delta_and_takes_a_bad_version_back(unit, server):
    server.enrol(unit.cli, "van")
    unit.start()
    assert server.ended(server.ship("app:1", SERVE, bulk(1, 2_000_000), base=True))["state"] == "SUCCESS"
    whole = server.bytes_served()
    assert running(unit) == {"app": "1 active"} and whole > 2_000_000
    assert "serving app:1" in server.cli("logs", "van", "app") and unit.cli("status").split("\n")[1].startswith("app ")

    changed = tar(file("bulk", random.Random(1).randbytes(2_000_000) + b"more"))
    assert server.ended(server.ship("app:2", SERVE, changed, base=True))["state"] == "SUCCESS"
    assert running(unit) == {"app": "2 active"} and server.bytes_served() - whole < 100_000

    assert 1_900_000 < server.get("campaigns/")["items"][0]["bytes_saved"] < 2_100_000

    failed = server.ended(server.ship("app:3", CRASH, changed, base=True, runParameters={"restartInterval": "50ms"}))
    assert (failed["state"], failed["is_rolled_back"]) == ("FAIL", True) and "no database" in failed["reason"]
    eventually(lambda: running(unit) == {"app": "2 active"})
    eventually(lambda: server.items_of("van")["app"]["pending_item_status"] == "INSTALLED")
    assert "no database" in server.cli("alerts", "van")


@on_sqlite
def test_a_bad_version_does_not_fail_the_campaign_of_a_good_one_that_comes_with_it(unit, server):
    server.enrol(unit.cli, "van")
    unit.start()
    server.ended(server.ship("app:1", base=True))
    unit.stop()
    bad = server.ship("app:2", CRASH, base=True, runParameters={"restartInterval": "50ms"})
    good = server.ship("db:1", base=True)
    unit.start()
    assert [server.ended(each)["state"] for each in (bad, good)] == ["FAIL", "SUCCESS"]
    assert running(unit) == {"app": "1 active", "db": "1 active"}


@on_sqlite
def test_damage_that_the_unit_mends_does_not_fail_a_good_versions_campaign(unit, server):
    server.enrol(unit.cli.configure(compression="none"), "van")
    unit.start()
    script, quick = f"grep -qx app:1 /version || exit 5; {SERVE}", {"restartInterval": "50ms", "startInterval": "1m"}
    batch = server.upload("app:1", script, base=True, runParameters=quick | {"startBurst": 1})
    server.assign("app")
    campaign = server.roll_out(batch, healthy_for=4)
    eventually(lambda: server.items_of("van").get("app", {}).get("pending_item_status") == "INSTALLED", 60)
    (version,) = (path for path in plain_objects(unit.cli.root) if path.read_bytes() == b"app:1")
    flip_bit(version, 0)
    kill(*(each.pid for each in unit.ps().values()))
    assert server.ended(campaign)["state"] == "SUCCESS" and "has been fetched again" in unit.log


@on_sqlite
def test_variables_and_states_reach_an_instance_and_its_link_outlives_the_server_and_its_certificate(unit, unstarted):
    server = unstarted.start("--certificate-life", "6s")
    server.enrol(unit.cli.configure(monitoring={"pollPeriod": "300ms", "sendPeriod": "300ms"}), "van")
    first = (certificate := unit.cli.root / "enrolment/online.pem").read_bytes()
    time.sleep(6)  # It is off while its certificate expires.
    unit.start()
    eventually(lambda: server.is_online("van"), 30)
    second = certificate.read_bytes()
    eventually(lambda: certificate.read_bytes() not in (first, second), 30)
    server.stop(signal.SIGKILL)
    server.start("--certificate-life", "1d")

    script = f"echo level $LEVEL, state $(cat /state.dat); test -s /state.dat || echo -n own >/state.dat; {SERVE}"
    assert server.ended(server.ship("app:1", script, base=True, quotas={"stateLimit": 1000}))["state"] == "SUCCESS"
    server.cli("env", "van", "LEVEL=debug")
    eventually(lambda: "level debug, state own" in unit.output("app"))
    server.api("PUT", "units/van/states/", {"item": "app", "content": "Z2l2ZW4="})
    eventually(lambda: "level debug, state given" in unit.output("app"))
    eventually(
        lambda: [each["item"] for each in server.get("units/van/monitoring/")["items"][0]["instances"]] == ["app"]
    )
    assert not unit.inside("app", "echo -n changed >/state.dat").returncode
    eventually(lambda: server.cli("state", "van", "app") == "changed")


@pytest.mark.privileged("gcc")
@on_sqlite
def test_a_unit_whose_clock_is_in_1970_says_so_and_gets_its_update_through_a_proxy(unit, unstarted, serve, monkeypatch):
    server, proxy = unstarted.start("--host", "fleet.test", "--listen", "127.0.0.1:10000"), serve(tunnel)
    token = server.cli("token").split()[1:]
    run("gcc", "-shared", "-fPIC", "-o", library := unit.directory / "clock.so", KIT / "early_clock.c")
    with monkeypatch.context() as patch:
        for name in ("no_proxy", "NO_PROXY", "https_proxy"):
            patch.delenv(name, raising=False)
        clock = {"LD_PRELOAD": str(library), "CLOCK_BEHIND": str(round(time.time()) - 1000)}
        for name, value in (clock | {"HTTPS_PROXY": f"http://{proxy.host}"}).items():
            patch.setenv(name, value)
        assert b"1970" in unit.cli.attempt(*token, "--id", "van").stderr
        unit.start()
    assert server.ended(server.ship("app:1", base=True))["state"] == "SUCCESS"
    assert "clock not set" in server.cli("units") and "1970" in server.cli("alerts", "van")
    assert {(method, path) for method, path, _ in proxy.log} == {("CONNECT", "fleet.test:10000")}


@pytest.mark.privileged("mkfs.ext4")
@pytest.mark.parametrize("size", [18_000_000, 10_000_000], ids=["to download", "to unpack"])
@on_sqlite
def test_an_update_that_is_too_large_for_the_disk_fails_and_is_not_downloaded_again(
    disk, pki, unstarted, tmp_path, size
):
    with own_network(), Unit(tmp_path, pki, disk(24) / "store") as unit:
        server = unstarted.start()
        server.enrol(unit.cli, "van")
        unit.start()
        server.ended(server.ship("app:1", base=True))
        failed = server.ended(server.roll_out(server.upload("app:2", SERVE, bulk(2, size), base=True), rollback=False))
        assert failed["state"] == "FAIL" and "space" in failed["reason"]
        before, tries = server.bytes_served(), unit.log.count("cannot apply")
        unit.stop()
        unit.start()
        eventually(lambda: unit.log.count("cannot apply") > tries)
        assert server.bytes_served() - before < 100_000 and running(unit) == {"app": "1 active"}
        server.hang_up()
