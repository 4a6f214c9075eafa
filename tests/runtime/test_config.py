"""What goes into config.json, and what is set aside for an instance."""

import json
import os

import pytest

from tests.kit import disks
from tests.kit.commands import Cli
from tests.kit.images import busybox_layer
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged("busybox", "mkfs.ext4")
QUOTAS = {
    "cpuDMIPSLimit": 1000,
    "ramLimit": 2**25,
    "pidsLimit": 9,
    "noFileLimit": 800,
    "tmpLimit": 500,
    "uploadSpeed": 600,
}


def test_the_item_config_becomes_limits_and_annotations(cli, service, prepare):
    cli.configure(maxDmips=2500 * os.cpu_count())
    service(
        config={"Cmd": ["sh"], "Env": ["TERM=vt100", "NO_VALUE", "A=b=c"], "ExposedPorts": {"80/tcp": {}}},
        quotas=QUOTAS,
        allowedConnections={"peer/80/tcp": {}},
        permissions={"vis": {"Signal.*": "r"}},
        runParameters={"startBurst": 0, "restartInterval": "PT5M"},
    )
    _, config = prepare("app", "--subject", "fleet", "--instance", "2")
    assert config["ociVersion"].partition("+")[0] == "1.2.0" and config["linux"]["resources"] == {
        "devices": [{"allow": False, "access": "rwm"}],
        "cpu": {"period": 100000, "quota": 40000},
        "memory": {"limit": 2**25},
        "pids": {"limit": 9},
    }
    env = config["process"]["env"]
    assert env[1:5] == ["TERM=vt100", "AOS_ITEM_ID=app", "AOS_SUBJECT_ID=fleet", "AOS_INSTANCE_INDEX=2"]
    assert env[5].startswith("AOS_INSTANCE_ID=") and env[6:] == ["A=b=c", f"HOSTNAME={config['hostname']}"]
    assert "CAP_SYS_ADMIN" not in config["process"]["capabilities"]["bounding"]
    assert "/proc/kcore" in config["linux"]["maskedPaths"] and {"type": "network"} in config["linux"]["namespaces"]
    assert config["annotations"].items() >= {
        ("org.opencontainers.image.exposedPorts", "80/tcp"),
        ("io.ocistore.uploadSpeed", "600"),
        ("io.ocistore.allowedConnections", '["peer/80/tcp"]'),
        ("io.ocistore.permissions", '{"vis": {"Signal.*": "r"}}'),
        ("io.ocistore.startBurst", "0"),
        ("io.ocistore.restartInterval", "300.0"),
    }


def test_skipping_resource_limits_leaves_none(service, prepare):
    service(quotas=QUOTAS, skipResourceLimits=True)
    _, config = prepare("app")
    assert list(config["linux"]["resources"]) == ["devices"] and "io.ocistore.uploadSpeed" not in config["annotations"]
    assert "size=500" not in config["mounts"][-1]["options"] and config["process"]["rlimits"][0]["soft"] == 1024


@pytest.mark.parametrize(
    ("user", "ids"),
    [
        ("1000", [1000, 1001, [1001, 44]]),
        ("app:video", [1000, 44, [44]]),
        ("5000", [5000, 0, [0]]),
        ("7:8", [7, 8, [8]]),
    ],
)
def test_the_user_is_looked_up_in_the_image(user, ids, service, prepare):
    service(config={"User": user})
    assert list(prepare("app")[1]["process"]["user"].values()) == ids


def test_a_user_that_only_the_host_has_is_an_error(cli, service, tmp_path):
    service(config={"User": "daemon"})
    assert "'daemon', which the image does not have" in cli.fails(3, "prepare", "app", tmp_path / "bundle")
    assert not (tmp_path / "bundle").exists()


def test_a_hypervisor_gets_a_vm_section(cli, service, prepare):
    vm = {"hypervisor": {"path": "/usr/sbin/xl"}, "kernel": {"path": "/boot/guest", "parameters": ["quiet"]}}
    cli.configure(runtimes=[{"type": "xrun", "config": {"vm": vm | {"hwConfig": {"vcpus": 2}}}}])
    service(runtimes=[{"codename": "xrun"}], quotas={"ramLimit": 2**26})
    assert prepare("app")[1]["vm"] == vm | {"hwConfig": {"vcpus": 2, "memory": 2**26}}
    assert "vm" not in prepare("app", "--runtime", "runc")[1]


@pytest.mark.parametrize(
    ("ratio", "item_config", "reserved"),
    [
        (None, {}, 4_000_001),
        (25, {}, 2_000_000),
        (250, {}, 8_000_001),
        (25, {"requestedResources": {"storage": 7_000_000}}, 7_000_000),
        (25, {"requestedResources": {"storage": 9_000_000}}, 8_000_001),
        (25, {"requestedResources": {"storage": 7_000_000}, "skipResourceLimits": True}, 0),
    ],
)
def test_the_reserved_size_follows_the_precedence(ratio, item_config, reserved, cli, service, prepare, disk, tmp_path):
    partition = disk(32)
    node = {"nodeGroupSubject": {"codename": "main"}, "resourceRatios": {"storage": ratio}}
    (tmp_path / "unit.json").write_text(json.dumps({"formatVersion": "7", "version": "1.0.0", "nodes": [node]}))
    cli.configure(nodeType="main", storageDir=str(partition))("unit-config", "set", tmp_path / "unit.json")
    service(quotas={"storageLimit": 8_000_001}, **item_config)
    before = disks.free_bytes(partition)
    assert prepare("app")[1]["annotations"]["io.ocistore.storageReserved"] == str(reserved)
    assert reserved <= before - disks.free_bytes(partition) < reserved + 2_400_000


def test_a_reservation_evicts_outdated_items_or_fails_whole(image, disk, tmp_path):
    cli = Cli(disk(24) / "store")
    for version, limit in (("1", 16_000_000), ("2", 90_000_000)):
        cli("import", image(busybox_layer(), item_config={"quotas": {"storageLimit": limit}}), f"app:{version}")
    cli("import", image(tar(file("large", os.urandom(9_000_000)))), "old:1")
    cli("retire", "old")
    assert "evictable" in cli.fails(5, "prepare", "app:2", tmp_path / "bundle", "--", "sh") and "old:1" in cli.names()
    cli("prepare", "app:1", tmp_path / "bundle")
    cli("release", tmp_path / "bundle")
    assert cli.names() == ["app:1", "app:2"]
