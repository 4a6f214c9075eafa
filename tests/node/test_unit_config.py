"""The unit configuration, and the partition alerts."""

import json
import subprocess
from pathlib import Path

import pytest

from ocistore import FormatError, StateError
from ocistore.spec.alerts import Alert, AlertRule
from tests.kit import disks
from tests.kit.commands import next_line

COMPUTE = {"nodeGroupSubject": {"codename": "compute"}}


@pytest.fixture
def document(tmp_path):
    def write(version="1.0.0", *nodes):
        (tmp_path / "unit.json").write_text(json.dumps({"FORMATVERSION": "7", "Version": version, "nodes": nodes}))
        return tmp_path / "unit.json"

    return write


def test_only_a_higher_version_replaces_a_sound_one(store, document):
    assert store.unit_config().state == "absent"
    for version in ("1.0.0-rc.2", "1.0.0-rc.10", "1.0.0", "1.10.0"):
        assert store.set_unit_config(document(version)).version == version
    for version, message in (("1.10.0+build", "already exists"), ("1.9.0", "wrong state")):
        with pytest.raises(StateError, match=message):
            store.set_unit_config(document(version))
    path = Path(store.root, "aos_unit.cfg")
    assert path.stat().st_mode & 0o777 == 0o600 and store.unit_config().state == "installed"
    path.write_text("{")
    assert store.unit_config().state == "failed" and "not JSON" in store.unit_config().error
    assert store.set_unit_config(document("0.1.0")).state == "installed"


def test_a_node_is_resolved_by_id_then_type_then_defaults(cli, document):
    gpu = COMPUTE | {"node": {"codename": "gpu-1"}, "priority": 10, "resourceRatios": {"state": 53}}
    cli("unit-config", "set", document("3.0.0", COMPUTE | {"priority": 5, "labels": ["general"]}, gpu))
    found = [
        cli.json("unit-config", "show", "--node-id", node, "--node-type", kind)
        for node, kind in (("gpu-1", "compute"), ("cpu-2", "compute"), ("sensor-1", "sensor"))
    ]
    assert [(each["nodeId"], each["version"], each["priority"], each["labels"]) for each in found] == [
        ("gpu-1", "3.0.0", 10, []),
        ("cpu-2", "3.0.0", 5, ["general"]),
        ("sensor-1", "3.0.0", 0, []),
    ]
    assert "state 53%" in cli.configure(nodeId="gpu-1")("unit-config", "show")


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"ram": {"minThreshold": 10, "maxThreshold": 101}}, "ram.maxThreshold must be a number from 0 to 100"),
        ({"cpu": {"minThreshold": 0.9, "maxThreshold": 0.2}}, "cpu.minThreshold must not be above"),
        ({"cpu": {"minThreshold": 0.1}}, "cpu.maxThreshold is missing"),
        ({"upload": {"minThreshold": 0.5, "maxThreshold": 9}}, "upload.minThreshold must be a whole number"),
        ({"download": {"minThreshold": 1, "maxThreshold": 9, "minTimeout": "soon"}}, "download.minTimeout is wrong"),
        ({"partitions": [{"minThreshold": 0.1, "maxThreshold": 0.2}]}, r"partitions\[0\].name is missing"),
    ],
)
def test_a_wrong_alert_rule_is_refused(rules, message, store, document):
    with pytest.raises(FormatError, match=message):
        store.set_unit_config(document("1.0.0", COMPUTE | {"alertRules": rules}))
    assert store.unit_config().state == "absent"


def test_an_alert_rises_and_falls_only_after_its_timeout():
    alert = Alert(AlertRule(min_timeout=2, min_threshold=0.5, max_threshold=0.9))
    values = [0.9, 0.9, 0.8, 0.9, 0.95, 0.9, 0.6, 0.5, 0.5, 0.4, 0.5, 0.4, 0.4, 0.4, 0.8]
    assert [second for second, value in enumerate(values) if alert.observe(value, second)] == [5, 13]


@pytest.mark.privileged("mkfs.ext4")
def test_the_daemon_logs_a_partition_alert_and_df_shows_it(cli, document, disk, tmp_path):
    partition = disk(16)
    rule = {"name": "data", "minThreshold": 0.5, "maxThreshold": 0.9, "minTimeout": "PT1S"}
    cli.configure(nodeType="compute", partitions=[{"name": "data", "path": str(partition)}])
    cli("unit-config", "set", document("1.0.0", COMPUTE | {"alertRules": {"partitions": [rule]}}))
    with cli.start(
        "mount", "--foreground", tmp_path / "mount", stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as daemon:
        try:
            disks.fill(partition, leave=4096)
            assert b"alert raised: the partition data is 100% full" in next_line(daemon.stderr)
            with open(partition / "filler", "r+b") as filler:
                filler.truncate(7_000_000)
            assert "RAISED" in cli("df")
            (partition / "filler").unlink()
            assert b"alert fell" in next_line(daemon.stderr)
            assert [alert["raised"] for alert in cli.json("df")["alerts"]] == [False]
        finally:
            daemon.terminate()
