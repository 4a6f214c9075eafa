"""Files that people write: what has no effect in them is named, with what was probably meant."""

import json

import pytest

UNIT = {"formatVersion": "7", "version": "1.0.0"}
MAIN = {"nodeGroupSubject": {"codename": "main"}}


@pytest.fixture
def said(cli, tmp_path):
    """What a command that succeeds says on standard error about a document, which `FILE` stands for."""

    def attempt(document, *command):
        (path := tmp_path / "written").write_text(document if isinstance(document, str) else json.dumps(document))
        result = cli.attempt(*(path if word == "FILE" else word for word in command))
        assert result.returncode == 0, result.stderr
        return result.stderr.decode()

    return attempt


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"imagePartLimit": 5}, "'imagePartLimit' has no effect; did you mean imagesPartLimit?"),
        ({"downloader": {"retrys": 5}}, "'downloader.retrys' has no effect; did you mean retries?"),
        ({"retries": 5}, "did you mean retries under downloader?"),
        ({"imageManager": {"noNewPrivileges": True}}, "did you mean noNewPrivileges at the top?"),
        ({"runtimes": [{"type": "runc", "config": {"arg": []}}]}, "'runtimes[0].config.arg'"),
        ({"capabilities": ["NET_ADMN"]}, "did you mean 'NET_ADMIN'?"),
        ('{"maxDmips": 1, "maxDmips": 2}', "is given twice"),
        ({"imagePath": "/a", "installPath": "/b"}, "since imagePath is given"),
        ({"hostBinds": "usr"}, "'hostBinds' has no effect: it must be a list"),
        ({"monitoring": 5, "subjects": "a", "systemId": 7, "logSize": "1M", "healthyAfter": "soon"}, "'logSize'"),
        ({"network": {"subnet": "10.0.0.0/33"}}, "such as 10.87.0.0/16"),
        ({"requireSignedStatus": "false"}, "counts as true"),
    ],
)
def test_a_slip_in_the_settings_is_named(settings, warning, said):
    assert warning in said(settings, "--config", "FILE", "ls")


def test_comments_trailing_commas_and_aoscores_own_keys_are_quiet(said, cli, tmp_path):
    text = '// A note\n{"nodeId": "a//b,}", /* more */ "certStorage": "sm", "_note": 1, "partitions": [],}'
    assert said(text, "--config", "FILE", "ls") == ""
    assert cli.json("--config", tmp_path / "written", "unit-config", "show")["nodeId"] == "a//b,}"


def test_what_is_passed_on_to_a_hypervisor_is_quiet(said):
    vm = {"kernel": {"path": "/boot/guest"}, "hwConfig": {"vcpus": 2}}
    assert said({"runtimes": [{"type": "xrun", "config": {"vm": vm}}]}, "--config", "FILE", "ls") == ""


@pytest.mark.parametrize(
    ("node", "warning"),
    [
        (MAIN | {"resourceRatio": {"ram": 1}}, "did you mean resourceRatios?"),
        ({"nodeGroupSubject": {"codename": "mian"}}, "has no entry for the node"),
        (MAIN | {"alertRules": {"partitions": [{"name": "image", "minThreshold": 0, "maxThreshold": 1}]}}, "'images'?"),
    ],
)
def test_a_slip_in_a_unit_configuration_is_named(node, warning, said, cli):
    cli.configure(nodeType="main")
    assert warning in said(UNIT | {"nodes": [node]}, "unit-config", "set", "FILE")


@pytest.mark.parametrize("who", [{"nodeType": "main"}, {"nodeType": "other", "nodeId": "first"}])
def test_a_unit_configuration_of_protocol_6_with_percentages_is_taken(who, said, cli):
    rules = {"partitions": [{"name": "images", "minThreshold": 80, "maxThreshold": 90}]}
    cli.configure(nodeType="main", nodeId="first")
    assert said(UNIT | {"nodes": [who | {"alertRules": rules}]}, "unit-config", "set", "FILE") == ""
    assert cli.json("df")["alerts"][0]["maxThreshold"] == 0.9


@pytest.mark.parametrize(
    ("status", "warning"),
    [
        ({"services": [], "sotaShedule": {"type": "trigger"}}, "did you mean sotaSchedule?"),
        ({"services": [], "sotaSchedule": {"tll": 5}}, "'sotaSchedule.tll'"),
        ({"services": [], "instances": [{"serviceId": "a", "subjectId": "b"}]}, "which is not listed"),
        ({"messageType": "desiredStatus", "nodes": []}, ""),
        ({"subjects": []}, ""),
    ],
)
def test_a_slip_in_a_desired_status_is_named(status, warning, said):
    text = said(status, "apply", "FILE")
    assert warning in text and bool(text) == bool(warning)
