"""Health, the trial of an update, and its rollback."""

import shutil
import signal
import time

import pytest

from tests.kit.agents import CRASH, SERVE, kill, needs, processes_with
from tests.kit.commands import eventually, run
from tests.kit.harm import flip_bit
from tests.kit.networks import NEEDED
from tests.kit.objects import plain_objects

pytestmark = pytest.mark.privileged(*NEEDED, "openssl")

QUICK = {"runParameters": {"restartInterval": "50ms"}}


def holds(unit):
    with unit.store() as store:
        return {str(each): "desired" in each.holds for each in store.items() if each.type == "service"}


def test_an_update_is_installing_until_its_health_check_passes(unit):
    check = {"Healthcheck": {"Test": ["CMD-SHELL", "test -e /tmp/ready"], "Interval": 10**8, "StartPeriod": 10**11}}
    unit.deploy(unit.build("app:1"))
    unit.start().settles({"app": "1 active"})
    unit.deploy(unit.build("app:2", config=check))
    unit.settles({"app": "2 activating"}, {"app:2": "installing"})
    eventually(lambda: unit.output("app")[-1] == "serving app:2")
    unit.stop(signal.SIGKILL)
    unit.start()
    assert unit.cli("status").endswith("On trial: app:2\n") and holds(unit) == {"app:1": True, "app:2": True}
    assert unit.cli.json("status")["instances"][0]["runState"] == "activating"

    unit.inside("app", "touch /tmp/ready")
    unit.settles({"app": "2 active"}, {"app:2": "installed"})
    assert holds(unit) == {"app:1": False, "app:2": True}
    unit.inside("app", "rm /tmp/ready")
    eventually(lambda: unit.ps()["app"].restarts == 1)
    assert "its health check fails: exit code 1" in unit.ps()["app"].error and unit.items() == {"app:2": "installed"}


def test_a_version_that_exits_takes_its_whole_update_back_with_no_download_and_is_not_tried_again(unit):
    unit.deploy(unit.build("app:1"), unit.build("db:1"), unit.build("old:1"))
    unit.start().settles(good := {"app": "1 active", "db": "1 active", "old": "1 active"})
    update = unit.build("app:2", CRASH, **QUICK), unit.build("db:2"), unit.build("new:1")
    unit.deploy(*update)
    shutil.rmtree(unit.www)
    failed = dict.fromkeys(update, "error")
    unit.settles(good, dict.fromkeys(("app:1", "db:1", "old:1"), "installed") | failed)
    (entry,) = (each for each in unit.cli.json("status")["services"] if (each["id"], each["version"]) == ("app", "2"))
    assert entry["errorInfo"]["exitCode"] == 3 and "no database" in entry["errorInfo"]["message"]
    assert "taken back with app:2" in unit.errors()["db:2"] and "app:2 is rolled back" in unit.cli("alerts")

    pids = {name: each.pid for name, each in unit.ps().items()}
    unit.cli("rm", "app:2")
    assert "Left out app:2" in unit.cli("apply", unit.publish(*update))
    assert holds(unit) == {"app:1": True, "db:1": True, "old:1": True, "db:2": False, "new:1": False}

    assert unit.deploy("app:2", unit.build("db:3")).refused == ("app:2",)
    unit.settles({"app": "1 active", "db": "3 active"}, {"app:1": "installed", "db:3": "installed", "app:2": "error"})
    assert unit.ps()["app"].pid == pids["app"]

    unit.deploy(unit.build("app:3"), "db:3")
    unit.settles({"app": "3 active", "db": "3 active"}, {"app:3": "installed", "db:3": "installed"})


def test_retry_tries_what_was_rolled_back_and_what_had_no_version_to_go_back_to(unit):
    unit.shared()

    def needing(item):
        return unit.build(item, f"test -e /shared/{item} || exit 4; {SERVE}", resources=["shared"], **QUICK)

    unit.start()
    assert "nothing to retry" in unit.cli.fails(3, "apply", "--retry")
    unit.deploy(needing("app:1"), unit.build("db:1"))
    unit.settles({"app": "1 failed", "db": "1 active"}, {"app:1": "error", "db:1": "installed"})
    (unit.directory / "shared/app:1").touch()
    unit.cli("apply", "--retry")
    unit.settles({"app": "1 active", "db": "1 active"}, {"app:1": "installed", "db:1": "installed"})

    unit.deploy(needing("app:2"), "db:1")
    unit.settles({"app": "1 active", "db": "1 active"}, {"app:1": "installed", "db:1": "installed", "app:2": "error"})
    (unit.directory / "shared/app:2").touch()
    unit.deploy("app:2", unit.build("db:2"))  # It is this status that is retried, and not the one that failed.
    unit.settles({"app": "1 active", "db": "2 active"}, {"app:1": "installed", "db:2": "installed", "app:2": "error"})
    assert "Would retire app:1" in unit.cli("apply", "--retry", "--dry-run")
    unit.cli("apply", "--retry")
    unit.settles({"app": "2 active", "db": "2 active"}, {"app:2": "installed", "db:2": "installed"})


@pytest.mark.parametrize(
    ("script", "options", "reason"),
    [
        (SERVE, {"config": {"Healthcheck": {"Test": ["CMD", "sleep", "9"], "Timeout": 10**8}}}, "healthy within 3 s"),
        (SERVE, {"config": {"Healthcheck": {"Test": ["CMD-SHELL", "echo ill; false"], "Interval": 10**8}}}, "'ill'"),
        (CRASH, {"runParameters": {"startBurst": 0, "restartInterval": "PT5M"}}, "exited with code 3"),
        (SERVE, {"quotas": {"ramLimit": 2**60}}, "bytes of RAM"),
    ],
    ids=["timeout", "unhealthy", "slow restarts", "no room"],
)
def test_each_kind_of_failure_is_rolled_back(unit, script, options, reason):
    unit.cli.configure(startTimeout="3s")
    unit.deploy(unit.build("app:1"))
    unit.start().settles({"app": "1 active"})
    before = unit.ps()["app"].pid
    unit.deploy(unit.build("app:2", script, **options))
    unit.settles({"app": "1 active"}, {"app:1": "installed", "app:2": "error"})
    assert reason in unit.errors()["app:2"] and (unit.ps()["app"].pid == before) == ("RAM" in reason)


def test_an_update_that_comes_while_the_agent_is_down_is_on_trial_too_and_boots_are_counted(unit):
    unit.cli.configure(healthyAfter="4m")
    unit.deploy(unit.build("app:1"))
    unit.start().stop()
    unit.deploy(unit.build("app:2"))
    for _ in range(6):
        unit.start().settles({"app": "2 activating"}, {"app:2": "installing"})
        eventually(lambda: unit.ps()["app"].pid)
        unit.reboot()
    unit.start().settles({"app": "1 activating"}, {"app:1": "installed", "app:2": "error"})
    assert "gone down 6 times" in unit.errors()["app:2"]


@pytest.mark.parametrize("is_on_trial", [False, True], ids=["in force", "on trial"])
def test_a_failing_instance_has_its_item_verified_and_mended_and_is_not_rolled_back_for_damage(unit, is_on_trial):
    unit.cli.configure(compression="none")
    unit.deploy(unit.build("app:1"))
    unit.start().stop()
    unit.deploy(unit.build("app:2", f"grep -qx app:2 /version || exit 5; {SERVE}", **QUICK))
    if not is_on_trial:
        unit.start().settles({"app": "2 active"}, {"app:2": "installed"})
    (version,) = (path for path in plain_objects(unit.cli.root) if path.read_bytes() == b"app:2")
    flip_bit(version, 0)
    kill(unit.ps()["app"].pid) if not is_on_trial else unit.start()
    eventually(lambda: "has been fetched again" in unit.log, 30)
    unit.settles({"app": "2 active"}, {"app:2": "installed"})
    assert "app:2 is damaged" in unit.log and unit.cli.attempt("verify").returncode == 0


def test_a_version_that_has_ended_while_nobody_looked_is_not_healthy(unit):
    shared = unit.shared()
    unit.deploy(unit.build("app:1"))
    unit.start().settles({"app": "1 active"})
    unit.stop()
    unit.cli.configure(healthyAfter="4m")
    unit.deploy(unit.build("app:2", "while test ! -e /shared/ill; do sleep 0.1; done", resources=["shared"], **QUICK))
    unit.start().settles({"app": "2 activating"})
    eventually(lambda: unit.ps()["app"].pid)
    unit.stop()
    kill(*set(processes_with("ocistore.agent.shim")) & set(unit.processes()))
    (shared / "ill").touch()
    time.sleep(1)
    unit.cli.configure(healthyAfter="1s")
    unit.start().settles({"app": "1 active"}, {"app:1": "installed", "app:2": "error"})


def test_the_time_in_which_the_agent_is_down_does_not_count_towards_the_start_timeout(unit):
    check = {"Healthcheck": {"Test": ["CMD-SHELL", "sleep 1; test -e /tmp/ready"], "StartPeriod": 10**11}}
    unit.deploy(unit.build("app:1"))
    unit.start().stop()
    unit.deploy(unit.build("app:2", config=check))
    unit.start().settles({"app": "2 activating"})
    eventually(lambda: unit.ps()["app"].pid)
    unit.stop()
    unit.inside("app", "touch /tmp/ready; sleep 4")
    unit.cli.configure(startTimeout="4s")
    unit.start().settles({"app": "2 active"}, {"app:2": "installed"})


def test_an_item_is_not_blamed_for_the_failure_of_one_that_it_depends_on(unit):
    unit.deploy(unit.build("app:1"))
    unit.start().settles({"app": "1 active"})
    unit.deploy(unit.build("app:2", **needs(db="healthy")), unit.build("db:1", CRASH, **QUICK))
    unit.settles({"app": "1 active"}, {"app:1": "installed", "app:2": "error", "db:1": "error"})
    assert "no database" in unit.cli("logs", "db")
    assert unit.deploy("app:2", "db:1").install == ()
    unit.deploy("app:2", unit.build("db:2"))
    unit.settles({"app": "2 active", "db": "2 active"}, {"app:2": "installed", "db:2": "installed"})


@pytest.mark.parametrize(
    "options", [{"script": CRASH, **QUICK}, {"quotas": {"ramLimit": 2**60}}], ids=["exit", "unfit"]
)
def test_on_a_read_only_disk_the_previous_version_runs_until_the_rollback_can_be_recorded(unit, options):
    unit.cli.root.mkdir()
    run("mount", "-t", "tmpfs", "tmpfs", unit.cli.root)
    try:
        unit.deploy(unit.build("app:1"), unit.build("db:1"))
        unit.start().settles(good := {"app": "1 active", "db": "1 active"})
        unit.stop()
        unit.deploy(unit.build("app:2", **options), "db:1")
        unit.reboot()
        run("mount", "-o", "remount,ro", unit.cli.root)
        unit.start().settles(good)
        assert "its rollback cannot be recorded" in unit.cli("alerts")
        run("mount", "-o", "remount,rw", unit.cli.root)
        unit.settles(good, {"app:1": "installed", "db:1": "installed", "app:2": "error"})
    finally:
        unit.halt()
        run("umount", "--lazy", unit.cli.root)
