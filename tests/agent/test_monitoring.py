"""What the node and its instances use, and the alert rules about that."""

import json
import socket

import pytest

from ocistore.linux.cgroups import Cgroup
from ocistore.spec.item_config import ItemConfig
from tests.kit.agents import SERVE
from tests.kit.commands import eventually, run
from tests.kit.networks import NEEDED, neighbour

pytestmark = pytest.mark.privileged(*NEEDED, "openssl", "nsenter")

MB = 1 << 20


def rule(low, high, **more):
    return {"minThreshold": low, "maxThreshold": high, **more}


def raised(unit, tag):
    return {each.parameter for each in unit.alerts() if each.raised and each.tag == tag}


def test_each_rule_of_an_item_rises_and_falls_with_what_its_instance_uses(unit):
    rules = {
        "ram": rule(20, 30),
        "cpu": rule(20, 50, minTimeout="400ms"),
        "partitions": [{"name": "storage", **rule(0.2, 0.5)}],
        "download": rule(1000, 50_000),
        "upload": rule(1000, 50_000),
    }
    quotas = {"ramLimit": 64 * MB, "storageLimit": 4 * MB, "cpuDMIPSLimit": 500}
    unit.deploy(unit.build("app:1", f"nc -ll -p 7 -e cat & {SERVE}", quotas=quotas, alertRules=rules))
    unit.start().settles({"app": "1 active"})
    assert unit.alerts() == []

    unit.inside("app", f"head -c {30 * MB} /dev/zero > /dev/shm/ram; head -c {3 * MB} /dev/zero > /storage/data")
    unit.inside("app", "timeout 60 sh -c 'while test -e /storage/data; do :; done' > /dev/null 2>&1 &")
    with socket.create_connection((unit.ps()["app"].address, 7), 10) as echo:

        def all_are_raised():
            echo.sendall(bytes(20_000))
            echo.recv(MB)
            return raised(unit, "instanceQuotaAlert") == {"ram", "cpu", "storage", "download", "upload"}

        eventually(all_are_raised, 30)
    usage = unit.cli.json("ps")[0]["usage"]
    assert (
        30 * MB < usage["ram"] < 40 * MB and usage["cpu"] > 1 and min(usage["uploaded"], usage["downloaded"]) > 20_000
    )
    assert usage["partitions"]["storage"] == {"used": pytest.approx(3 * MB, rel=0.02), "total": 4 * MB}
    assert "raised  the storage of app:1 has reached " in unit.cli("alerts")

    unit.stop()
    unit.start().inside("app", "rm /dev/shm/ram /storage/data")
    eventually(lambda: not raised(unit, "instanceQuotaAlert"))
    assert [each.parameter for each in unit.alerts() if each.fell_at].count("storage") == 1


def test_each_rule_of_the_node_is_evaluated(unit, disk, tmp_path, cleanup):
    there, data = cleanup.enter_context(neighbour(tmp_path / "wan")), disk(8, "-O", "^has_journal")

    def configure(version, **rules):
        config = {"formatVersion": "7", "version": version, "nodes": [{"nodeId": "main", "alertRules": rules}]}
        unit.cli("unit-config", "set", "-", input=json.dumps(config).encode())

    unit.cli.configure(partitions=[{"name": "data", "path": str(data)}])
    partitions, low = [{"name": "data", **rule(0.3, 0.5)}], rule(0, 0.000001)
    configure("1.0.0", ram=low, cpu=low, partitions=partitions, upload=rule(5000, 9000), download=rule(5000, 9000))
    unit.start()
    eventually(lambda: raised(unit, "systemQuotaAlert") == {"ram", "cpu"})
    run("fallocate", "-l", "4M", data / "filler")

    def all_are_raised():
        run(*there, "busybox", "ping", "-c1", "-s50000", "192.0.2.1")
        return raised(unit, "systemQuotaAlert") == {"ram", "cpu", "data", "upload", "download"}

    eventually(all_are_raised)
    node = unit.cli.json("ps", "--node")
    assert node["uploaded"] > 50_000 and node["ram"] > MB and node["partitions"]["data"]["used"] > 4 * MB
    configure("1.0.1", ram=rule(0.98, 0.99), upload=rule(5000, 9000))
    eventually(lambda: not raised(unit, "systemQuotaAlert"))


def test_a_cgroup_of_version_2_is_read(tmp_path):
    (tmp_path / "memory.current").write_text("5000\n")
    (tmp_path / "memory.stat").write_text("anon 3000\ninactive_file 1200\n")
    (tmp_path / "cpu.stat").write_text("usage_usec 2500000\nuser_usec 2000000\n")
    cgroup = Cgroup(str(tmp_path), str(tmp_path))
    assert (cgroup.ram(), cgroup.cpu_seconds()) == (3800, 2.5)


def test_an_item_s_rule_needs_only_its_upper_threshold():
    rules = {"ram": {"minTimeout": "1s"}, "cpu": {"maxThreshold": 80}, "partitions": [{"name": "disk", **rule(1, 2)}]}
    config = ItemConfig.parse(json.dumps({"alertRules": rules}).encode())
    assert config.alert_rules.ram is None and config.alert_rules.cpu == (0, 80, 80)
    assert all(each in " ".join(config.warnings) for each in ("ram.maxThreshold", "neither storage nor state"))
