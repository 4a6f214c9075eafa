"""`agent --follow`, against a static web server."""

import threading

import pytest

from tests.kit.agents import CRASH
from tests.kit.commands import eventually
from tests.kit.networks import NEEDED

pytestmark = pytest.mark.privileged(*NEEDED, "openssl")


@pytest.fixture(autouse=True)
def _often(unit):
    unit.cli.configure(followPeriod="200ms", requireSignedStatus=True, downloader={"retries": 0})


def test_it_applies_each_status_that_is_published_and_refuses_one_that_is_played_back(unit, web):
    unit.start("--follow", f"http://{web.host}/")
    first = unit.publish(unit.build("app:1")).read_bytes()
    unit.settles({"app": "1 active"}, {"app:1": "installed"})
    status = unit.publish(unit.build("app:2", CRASH, runParameters={"restartInterval": "50ms"}))
    unit.settles({"app": "1 active"}, {"app:1": "installed", "app:2": "error"})
    unit.publish(unit.build("app:3")).rename(unit.www / "desired-status-unit.json")
    unit.settles({"app": "3 active"}, {"app:3": "installed"})

    (unit.www / "desired-status-unit.json").rename(status)
    status.write_bytes(first)
    eventually(lambda: "it is not newer" in unit.cli("alerts"))
    assert unit.states() == {"app": "3 active"}
    assert "cannot read the key" in unit.cli.fails(
        3, "--root", unit.directory / "other", "agent", "--follow", "x", "--key", "no"
    )


@pytest.mark.parametrize("source", ["", "http://", "https://[", "http://192.0.2.1/"])
def test_a_source_that_could_never_be_read_is_refused(unit, source):
    assert "--follow" in unit.cli.configure(requireSignedStatus=False).fails(2, "agent", "--follow", source)


def test_publishing_for_one_unit_leaves_no_older_status_that_it_would_prefer(unit):
    own = unit.publish(unit.build("app:1")).rename(unit.www / f"desired-status-{unit.pki.unit.cert.stem}.json")
    assert unit.publish(unit.build("app:2")).read_bytes() == own.read_bytes()


def test_it_tries_again_when_a_package_comes_late_and_stops_an_instance_for_its_offline_ttl(unit, web):
    unit.publish(unit.build("app:1", offlineTTL="1s"), unit.build("db:1"))
    packages = {path: path.read_bytes() for path in unit.www.glob("*.enc")}
    for path, data in packages.items():
        path.write_bytes(bytes(len(data)))
    unit.start("--follow", f"http://{web.host}")
    eventually(lambda: "cannot apply the desired status" in unit.log)
    for path, data in packages.items():
        path.write_bytes(data)
    unit.settles({"app": "1 active", "db": "1 active"})

    web.fault = lambda request, _: request.reply(503)
    unit.settles({"app": "1 inactive", "db": "1 active"})
    assert "offlineTTL" in unit.ps()["app"].error and unit.log.count("cannot get the desired status") == 1
    web.fault = lambda *_: False
    unit.settles({"app": "1 active", "db": "1 active"})


def test_a_rollback_does_not_wait_for_a_download_which_then_goes_on_from_what_is_in_force(unit, web):
    is_held, is_asked = threading.Event(), threading.Event()
    unit.cli.configure(healthyAfter="4m")
    unit.deploy(unit.build("app:1"))
    unit.start().stop()
    unit.deploy(
        unit.build("app:2", "while test ! -e /tmp/ill; do sleep 0.1; done", runParameters={"restartInterval": "PT5M"})
    )
    unit.publish("app:2", unit.build("db:1"))

    def hold(request, _):
        if request.path.endswith(".enc"):
            is_asked.set()
            is_held.wait(60)
        return False

    web.fault = hold
    unit.start("--follow", f"http://{web.host}")
    assert is_asked.wait(30)
    eventually(lambda: unit.inside("app", "touch /tmp/ill").returncode in (0, 137))
    unit.settles({"app": "1 activating"})
    is_held.set()
    unit.settles(
        {"app": "1 activating", "db": "1 activating"}, {"app:1": "installed", "db:1": "installing", "app:2": "error"}
    )
