"""Starting the desired instances, keeping them running, and the commands about them."""

import json
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.kit.agents import CRASH, SERVE, instances, kill, processes_with
from tests.kit.cloud import Cloud
from tests.kit.commands import eventually, next_line, run
from tests.kit.networks import NEEDED, interfaces

pytestmark = pytest.mark.privileged(*NEEDED, "openssl")

QUICK = {"restartInterval": "100ms"}


def test_it_starts_what_is_desired_and_stops_the_rest_and_leaves_the_unchanged_alone(unit):
    unit.deploy(unit.build("app:1"), unit.build("db:1"), unit.build("old:1"))
    unit.start().settles({"app": "1 active", "db": "1 active", "old": "1 active"})
    before = unit.ps()
    assert run("busybox", "wget", "-qO-", f"{before['app'].address}/version") == "app:1"

    unit.deploy(unit.build("app:2"), "db:1", instances=[instances("app", 2), instances("db")])
    unit.settles(
        {"app": "2 active", "app#1": "2 active", "db": "1 active"}, {"app:2": "installed", "db:1": "installed"}
    )
    after = unit.ps()
    assert (after["db"].pid, after["app"].address) == (before["db"].pid, before["app"].address)
    assert sorted(each["pid"] for each in unit.containers().values()) == sorted(each.pid for each in after.values())
    assert len(list((unit.cli.root / "logs").iterdir())) == 3
    with unit.store() as store:
        assert {str(each) for each in store.items() if each.state == "outdated"} == {"app:1", "old:1"}

    unit.stop()
    assert unit.cli("agent", "--stop-instances") == "Stopped app:2\nStopped app:2 #1\nStopped db:1\n"
    assert (unit.ps(), interfaces(), run("nft", "list", "ruleset")) == ({}, ["lo"], "")


def test_the_commands_name_an_instance_show_its_log_enter_it_and_restart_it(unit):
    script = f"printf 'a\\033[2Jb\\n' >&2; echo index $AOS_INSTANCE_INDEX > /dev/stdout; {SERVE}"
    unit.deploy(unit.build("app:1", script, config={"User": "app"}), instances=[instances("app", 2)])
    unit.start().settles({"app": "1 active", "app#1": "1 active"})
    cli = unit.cli
    first, second = cli.json("ps")
    assert first.items() >= {"item": "app", "version": "1", "subject": "default", "instance": 0, "restarts": 0}.items()
    assert "Seccomp:\t2" in Path(f"/proc/{first['pid']}/status").read_text()
    assert cli("ps").splitlines()[2].split()[:7] == ["app", "1", "default", "1", "active", "0", str(second["pid"])]

    assert "--instance 1" in cli.fails(2, "logs", "app")
    assert "did you mean 'app'" in cli.fails(3, "restart", "ap")
    assert cli("logs", "app", "--instance", 1) == "a\\x1b[2Jb\nindex 1\nserving app:1\n"
    result = unit.inside("app", "id -un; cat /version >&2; exit 7", "--instance", 0)
    assert (result.returncode, result.stdout, result.stderr) == (7, b"app\n", b"app:1")

    with cli.start("logs", "app", "--instance", 1, "-f", "-n", 1, "--json", stdout=subprocess.PIPE) as follower:
        assert json.loads(next_line(follower.stdout))["text"] == "serving app:1"
        restarted = cli.json("restart", "app", "--instance", 1)
        assert [json.loads(next_line(follower.stdout))["text"] for _ in range(2)][1] == "index 1"
        follower.terminate()
    assert restarted["restarts"] == 1 and restarted["pid"] not in (None, second["pid"])
    assert unit.ps()["app"].pid == first["pid"]
    assert "running" in cli.fails(6, "agent") and "stop it first" in cli.fails(6, "agent", "--stop-instances")


def test_instances_outlive_the_agent_and_its_shim_and_come_back_after_a_reboot(unit):
    unit.deploy(unit.build("app:1", "while echo $((n += 1)); do sleep 0.05; done"), unit.build("db:1"))
    unit.start().settles({"app": "1 active", "db": "1 active"})
    before = unit.ps()
    unit.stop(signal.SIGKILL)
    kill(before["db"].pid)
    unit.settles({"app": "1 active", "db": "1 inactive"})
    assert "not running" in unit.cli.fails(6, "restart", "db")

    unit.start().settles({"app": "1 active", "db": "1 active"})
    assert (unit.ps()["app"].pid, unit.ps()["db"].restarts) == (before["app"].pid, 1)
    assert "db:1: it exited with code 137" in unit.log

    unit.stop()
    (shim,) = set(processes_with("ocistore.agent.shim")) & set(unit.processes())
    kill(shim)
    time.sleep(0.3)
    count = len(unit.output("app"))
    unit.start()
    eventually(lambda: len(unit.output("app")) > count + 10)
    assert unit.ps()["app"].pid == before["app"].pid

    unit.reboot()
    assert unit.ps() == {}
    unit.start().settles({"app": "1 active", "db": "1 active"})
    assert unit.ps()["db"].address == before["db"].address and unit.output("db") == ["serving db:1"] * 3


def test_they_start_by_priority_and_after_what_they_depend_on(unit, tmp_path):
    def needs(**conditions):
        return {"dependencies": [{"item": item, "condition": each} for item, each in conditions.items()]}

    items = [
        unit.build("high:1"),
        unit.build("low:1"),
        unit.build("early:1", **needs(low="before")),
        unit.build("client:1", **needs(high="healthy", setup="completed")),
        unit.build("setup:1", "echo done"),
    ]
    priorities = {"client": 9, "high": 5, "low": 2, "setup": 1, "early": 0}
    unit.deploy(*items, instances=[instances(name, priority=each) for name, each in priorities.items()])
    unit.start().settles(dict.fromkeys(priorities, "1 active") | {"setup": "1 inactive"})
    with unit.store() as store:
        began = {name: next(store.logs(name)).time.timestamp() for name in priorities}
    assert [name for name in sorted(began, key=began.get) if name != "client"] == ["high", "setup", "early", "low"]
    assert began["client"] > max(began["high"] + 0.6, began["setup"]) and unit.output("setup") == ["done"]


def test_one_that_does_not_fit_is_failed_with_the_reason_until_the_node_has_room(unit):
    (unit.directory / "resources.json").write_text('[{"name": "modem", "sharedCount": 1, "envs": ["PORT=1"]}]')
    items = [
        unit.build("gpu:1"),
        unit.build("dial:1", resources=[{"name": "modem"}]),
        unit.build("huge:1", requestedResources={"ram": 2**60}),
    ]
    unit.deploy(*items, instances=[instances("gpu", labels=["gpu"]), instances("dial", 2), instances("huge")])
    unit.start().settles({"gpu": "1 failed", "dial": "1 active", "dial#1": "1 failed", "huge": "1 failed"})
    reported = {(each["serviceId"], each["instance"]): each for each in unit.cli.json("status")["instances"]}
    assert reported["gpu", 0]["runState"] == "failed" and "label 'gpu'" in reported["gpu", 0]["errorInfo"]["message"]
    assert "sharedCount" in unit.ps()["dial#1"].error and "bytes of RAM" in unit.cli("ps")
    assert [each.tag for each in unit.alerts()] == ["resourceAllocateAlert"] * 3

    config = {"formatVersion": "7", "version": "1.0.0", "nodes": [{"nodeId": "main", "labels": ["gpu"]}]}
    unit.cli("unit-config", "set", "-", input=json.dumps(config).encode())
    (unit.directory / "resources.json").write_text('[{"name": "modem", "sharedCount": 2, "envs": ["PORT=2"]}]')
    unit.settles({"gpu": "1 active", "dial": "1 active", "dial#1": "1 active", "huge": "1 failed"})
    assert unit.inside("dial", "echo $PORT", "--instance", 0).stdout == b"2\n"


def test_run_parameters_say_which_crashes_are_restarted(unit):
    unit.deploy(
        unit.build("burst:1", CRASH, runParameters=QUICK | {"startBurst": 2}),
        unit.build("endless:1", CRASH, runParameters=QUICK | {"startBurst": 0}),
        unit.build("later:1", "sleep 0.2", runParameters=QUICK | {"startInterval": "300ms", "startBurst": 1}),
        unit.build("absent:1", config={"Cmd": ["nothing"]}),
    )
    unit.start()
    eventually(
        lambda: (
            min(each.restarts for each in map(unit.ps().get, ("endless", "later")) if each) > 3
            if len(unit.ps()) == 4
            else 0
        ),
        40,
    )
    burst = unit.ps()["burst"]
    assert (burst.state, burst.restarts, burst.exit_code, burst.pid) == ("failed", 2, 3, None)
    assert burst.error.startswith("it exited with code 3. Its log ends: no database")
    assert unit.output("burst") == ["no database"] * 3
    assert unit.ps()["absent"].exit_code == 127 and "'nothing' is not found" in unit.ps()["absent"].error
    unit.cli("restart", "burst")
    eventually(lambda: len(unit.output("burst")) == 6)


def test_a_log_stays_within_its_size_and_keeps_the_last_lines(unit):
    unit.cli.configure(logSize=20_000)
    unit.deploy(unit.build("app:1", "seq 300000; head -c 99999 /dev/zero; echo; printf last; exec sleep 999"))
    unit.start().settles({"app": "1 active"})
    eventually(lambda: unit.output("app")[-1:] == ["last"])
    assert 1000 < sum(path.stat().st_size for path in (unit.cli.root / "logs").iterdir()) <= 20_000


def test_a_stop_sends_the_image_s_signal_and_waits_only_for_a_process_that_can_hear_it(unit):
    unit.cli.configure(stopTimeout="10m")
    polite = "trap 'sleep 0.3; echo bye; exit' USR1; sleep 999 & wait"
    unit.deploy(
        unit.build("polite:1", polite, config={"StopSignal": "SIGUSR1"}), unit.build("deaf:1", "exec sleep 999")
    )
    unit.start().settles({"polite": "1 active", "deaf": "1 active"})
    for name in ("polite", "deaf"):
        assert unit.cli("restart", name) == f"Restarted {name}\n"
    assert unit.output("polite") == ["bye"]
    unit.settles({"polite": "1 active", "deaf": "1 active"})


def test_with_the_plugins_missing_an_instance_gets_loopback_and_the_agent_says_so(unit):
    unit.cli.configure(network={"pluginDir": str(unit.directory)})
    unit.deploy(unit.build("app:1"))
    unit.start().settles({"app": "1 active"})
    assert unit.inside("app", "ls /sys/class/net; wget -qO- 127.0.0.1/version").stdout == b"lo\napp:1"
    assert "loopback alone, since the CNI plugins are missing" in unit.log and "loopback alone" in unit.cli("alerts")
    assert "CNI plugins are missing" in unit.cli.fails(1, "run", "app", "--instance", 1, "--network", "bridge")


def test_a_full_runtime_directory_does_not_end_the_agent(unit):
    unit.cli.configure(healthyAfter="3s")
    unit.deploy(unit.build("app:1"))
    unit.start()
    eventually(lambda: unit.ps().get("app") and unit.ps()["app"].pid)
    run("mount", "-o", "remount,size=8m", unit.runtime_dir)
    subprocess.run(["cp", "/dev/zero", unit.runtime_dir / "filler"], capture_output=True, timeout=60, check=False)
    eventually(lambda: "cannot record the state of app:1" in unit.log)
    (unit.runtime_dir / "filler").unlink()
    unit.settles({"app": "1 active"}, {"app:1": "installed"})


def test_a_resource_publishes_a_port_for_one_instance(unit):
    (unit.directory / "resources.json").write_text('[{"name": "web", "ports": ["8080:80"], "sharedCount": 1}]')
    unit.deploy(unit.build("app:1", resources=["web"]), instances=[instances("app", 2)])
    unit.start().settles({"app": "1 active", "app#1": "1 failed"})
    assert run("busybox", "wget", "-qO-", "127.0.0.1:8080/version") == "app:1"


def test_in_protocol_7_an_instance_is_known_by_its_codename_and_needs_a_subject_that_the_unit_reports(unit):
    unit.builder.export(unit.build("app:1"), f"oci:{unit.directory}/layout")
    cloud, layout = Cloud(unit.pki, unit.directory, "."), unit.directory / "layout"
    replies = {"items": [cloud.blob(path.read_bytes()) for path in (layout / "blobs/sha256").iterdir()]}
    (root,) = json.loads((layout / "index.json").read_text())["manifests"]
    item = {"id": "0f8fad5b", "codename": "app", "type": "service"}
    status = cloud.status(
        items=[{"item": item, "version": "1.0.0", "indexDigest": root["digest"]}],
        instances=[{"item": item, "subject": {"id": each}, "numInstances": 1} for each in ("away", "here")],
        subjects=[{"identity": {"id": each}, "isReportedFromUnit": True} for each in ("away", "here")],
    )
    unit.cli.configure(subjects=["here"])("apply", cloud.write(status), "--blob-urls", cloud.write(replies, "replies"))
    unit.start()

    def states():
        return [group["instances"][0]["state"] for group in unit.cli.json("status")["instances"]]

    eventually(lambda: states() == ["inactive", "active"])
    assert unit.cli("logs", "app", "--subject", "here") == "serving app:1\n"
