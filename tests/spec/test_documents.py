import json

import pytest

from ocistore.errors import FormatError, UsageError
from ocistore.spec.digest import Digest
from ocistore.spec.duration import parse_duration
from ocistore.spec.item_config import ItemConfig
from ocistore.spec.names import ItemName, path_name
from ocistore.spec.oci import ImageConfig, parse_manifest
from ocistore.spec.platform import Platform

DIGEST = "sha256:" + "ab" * 32


def encode(document):
    return json.dumps(document).encode()


@pytest.mark.parametrize(
    "text", ["sha256:../../x", DIGEST + "\n", DIGEST.upper(), "sha512:" + "a" * 128, DIGEST[:-1], ""]
)
def test_only_a_plain_sha256_is_a_digest(text):
    with pytest.raises(FormatError, match="not a digest"):
        Digest(text)


def test_config_keys_come_in_any_case_and_null_is_absent():
    config = ImageConfig.parse(
        encode(
            {
                "Architecture": "x86_64",
                "OS": "Linux",
                "x": 1,
                "config": {"ENV": ["A=b"], "Cmd": None, "workingdir": "/w"},
            }
        )
    )
    assert (str(config.platform), config.env, config.cmd, config.working_dir) == ("linux/amd64", ("A=b",), (), "/w")


@pytest.mark.parametrize("key", ["aosItemConfig", "aosService", "AOSSERVICE"])
def test_the_item_config_is_found_under_either_key(key):
    descriptor = {"digest": DIGEST, "size": 2}
    assert parse_manifest(encode({"config": descriptor, "layers": None, key: descriptor})).item_config.digest == DIGEST


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"{", "not JSON.*line 1"),
        (b"[" * 100_000, "nests too deeply"),
        (b"[]", "must be an object"),
        (encode({"config": {"digest": DIGEST, "size": -1}}), r"config\.size must be a number"),
        (encode({"config": {"digest": DIGEST, "size": True}}), r"config\.size must be a number"),
        (encode({"config": {"digest": DIGEST, "size": 1}, "layers": [{"size": 1}]}), r"layers\[0\]\.digest is missing"),
        (encode({"config": {"digest": DIGEST, "size": 1, "mediaType": "\ud800"}}), "not valid Unicode"),
        (encode({"schemaVersion": 1, "fsLayers": []}), "schema 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_manifest_names_the_key(data, message):
    with pytest.raises(FormatError, match=message):
        parse_manifest(data)


def test_the_whole_item_config_is_read():
    rule = {"minTimeout": "PT1M", "minThreshold": 10, "maxThreshold": 20}
    config = ItemConfig.parse(
        encode(
            {
                "hostname": "h",
                "balancingPolicy": "disabled",
                "skipResourceLimits": True,
                "runtimes": [{"codename": "crun"}],
                "runParameters": {"startInterval": "PT1M", "startBurst": 0},
                "offlineTtl": "P1DT3H",
                "quotas": {"cpuDmipsLimit": 100, "ramLimit": "200", "storageLimit": 0, "downloadLimit": 7},
                "requestedResources": {"state": 64},
                "allowedConnections": {"Service/80/tcp": {}},
                "resources": [{"name": "gpu", "mode": "rw"}],
                "permissions": {"vis": {"Signal.Doors.*": "r"}},
                "alertRules": {"ram": rule, "partitions": [rule | {"name": "state"}]},
                "sysctl": {"net.ipv4.ip_forward": "1"},
            }
        )
    )
    quotas = config.quotas
    assert (quotas.cpu_dmips, quotas.ram, quotas.storage, quotas.state, quotas.download) == (100, 200, 0, None, 7)
    assert (config.runtimes, config.run_parameters, config.offline_ttl) == (("crun",), (60, 0, None), 97200)
    assert (config.resources, config.allowed_connections) == ((("gpu", "rw"),), ("Service/80/tcp",))
    assert (config.permissions, config.sysctl) == ({"vis": {"Signal.Doors.*": "r"}}, {"net.ipv4.ip_forward": "1"})
    assert (config.alert_rules.ram, config.alert_rules.partitions) == ((60, 10, 20), (("state", (60, 10, 20)),))
    assert (config.hostname, config.skip_resource_limits, config.requested.state) == ("h", True, 64)


def test_the_item_config_of_aoscore_7_is_read():
    document = {
        "runner": "runc",
        "quotas": {"cpuLimit": 50},
        "resources": ["a"],
        "devices": [{"name": "b", "permissions": "r"}],
    }
    config = ItemConfig.parse(encode(document))
    assert (config.runtimes, config.quotas.cpu_percent, config.resources) == (("runc",), 50, (("a", ""), ("b", "r")))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("30d", 2592000),
        ("1h30m", 5400),
        ("15h20m20s20ms", 55220.02),
        ("10.5", 11),
        ("10.1", 10),
        ("PT", 0),
        ("P1W1DT1M", 691260),
        ("P1Y", 31556925.97474),
    ],
)
def test_durations_come_in_three_forms(text, seconds):
    assert parse_duration(text) == pytest.approx(seconds)


@pytest.mark.parametrize("text", ["", "1#", "1a", "1s1", "sss", "s111", "%12d", "y1y", "/12d", "-5", "P1H"])
def test_other_durations_are_refused(text):
    with pytest.raises(FormatError, match="not a duration"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("machine", "offered", "best"),
    [
        ("linux/arm/v7", ["arm/v5", "arm/v7", "arm/v6", "arm64"], "arm/v7"),
        ("armv6l", ["arm/v5", "arm/v7", "arm/v6"], "arm/v6"),
        ("linux/arm/v5", ["arm/v6", "arm"], None),
        ("linux/arm64/v8", ["arm/v7", "arm64"], "arm64"),
        ("aarch64", ["arm64/v8", "arm64/v9"], "arm64/v8"),
        ("linux/amd64/v2", ["amd64", "amd64/v2", "amd64/v3"], "amd64/v2"),
        ("Linux/x86_64", ["amd64/6"], "amd64/6"),
    ],
)
def test_the_highest_variant_that_runs_is_best(machine, offered, best):
    fits = {name: Platform.parse(machine).fit(Platform.parse(f"linux/{name}")) for name in offered}
    assert max((name for name in offered if fits[name] is not None), key=fits.get, default=None) == best


def test_names_split_at_the_versions_colon_and_are_encoded_for_paths():
    assert ItemName.parse("localhost:5000/a") == ("localhost:5000/a", "latest")
    assert ItemName.from_reference("docker.io/library/debian:12") == ("debian", "12")
    assert path_name("a%/:,\\é") == "a%25%2F%3A%2C%5Cé"


@pytest.mark.parametrize("text", [":1", "a:", "..:1", "a:.", "a\x1b[0m:1", "/" * 90 + ":1"])
def test_a_name_that_cannot_be_a_directory_is_refused(text):
    with pytest.raises(UsageError):
        ItemName.parse(text)
