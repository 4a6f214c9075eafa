"""Seccomp profiles, and mistakes that would leave a container less confined than was meant."""

import json
from pathlib import Path

import pytest

pytestmark = pytest.mark.privileged("runc", "busybox")
MODE = "grep Seccomp: /proc/self/status | cut -f2"
NO_MKDIR = {
    "defaultAction": "SCMP_ACT_ALLOW",
    "syscalls": [{"names": ["mkdir", "mkdirat"], "action": "SCMP_ACT_ERRNO", "includes": {"caps": ["CAP_CHOWN"]}}],
}


def test_the_default_profile_is_there_when_the_flag_or_the_setting_asks(cli, service, shell, prepare):
    service()
    assert "seccomp" not in prepare("app")[1]["linux"]
    script = "unshare -U true; echo $?; sleep 0.01 & wait; ping -c1 localhost > /dev/null; echo $?"
    assert shell(script) == "0\n0\n"
    assert shell(f"{script}; {MODE}", "--seccomp", "default") == "1\n0\n2\n"
    cli.configure(seccomp="default")
    assert shell(script) == "1\n0\n" and shell(script, "--seccomp", "unconfined") == "0\n0\n"


def test_a_profile_comes_from_a_file(service, shell, tmp_path):
    service()
    (tmp_path / "profile.json").write_text(json.dumps(NO_MKDIR))
    assert shell("mkdir /a; echo $?; touch /b; echo $?", "--seccomp", tmp_path / "profile.json") == "1\n0\n"


@pytest.mark.needs("podman")
def test_podmans_own_profile_is_taken(service, shell):
    service()
    assert shell(MODE, "--seccomp", Path("/usr/share/containers/seccomp.json")) == "2\n"


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("syscalls", "syscall"), ("mkdirat", "mkdriat"), ("SCMP_ACT_ERRNO", "SCMP_ACT_ERROR"), ("CAP_CHOWN", "CHOWN")],
)
def test_a_slip_in_a_profile_refuses_the_container(right, wrong, cli, service, tmp_path):
    service()
    (tmp_path / "profile.json").write_text(json.dumps(NO_MKDIR).replace(right, wrong))
    assert wrong in cli.fails(2, "run", "app", "--seccomp", tmp_path / "profile.json", "--", "true")


@pytest.mark.parametrize(
    "settings",
    [
        {"imageManager": {"noNewPrivileges": True}},
        {"noNewPrivilege": True},
        {"capabilites": ["KILL"]},
        {"secomp": "default"},
        {"seccompProfile": "default"},
        {"launcher": {"noNewPrivileges": True}},
        {"noNewPrivileges": "maybe"},
    ],
)
def test_a_slip_in_the_settings_refuses_containers_and_nothing_else(settings, cli, service):
    service()
    result = cli.configure(**settings).attempt("run", "app", "--", "echo", "ran")
    assert (result.returncode, result.stdout) == (2, b"") and b"less confined" in result.stderr
    assert cli.names() == ["app:1"]


def test_a_misspelt_quota_is_named_at_import_and_refuses_the_container(cli, image):
    result = cli.attempt("import", image(item_config={"quotas": {"ramLimt": 1 << 20}}), "app:1")
    assert result.returncode == 0 and b"'quotas.ramLimt' has no effect; did you mean ramLimit?" in result.stderr
    assert "ramLimit" in cli.fails(2, "run", "app", "--", "true")


@pytest.mark.parametrize("slip", [{"quotas": {"pids": 5}}, {"limits": {"pidsLimit": 5}}, {"pidsLimit": 5}])
def test_a_quota_that_has_no_effect_refuses_the_container(slip, cli, service):
    service(**slip)
    assert "less confined" in cli.fails(2, "run", "app", "--", "true")


@pytest.mark.parametrize("kind", ["bind", "none"])
def test_a_slip_in_a_resource_refuses_only_the_containers_that_get_it(kind, cli, service, tmp_path):
    mount = {"source": str(tmp_path), "destination": "/host", "type": kind, "options": ["bind", "readonly"]}
    (tmp_path / "resources").write_text(json.dumps([{"name": "bad", "mounts": [mount]}, {"name": "good"}]))
    cli.configure(resourcesConfigFile=str(tmp_path / "resources"))
    service(resources=["bad"])
    assert "readonly" in cli.fails(2, "run", "app", "--", "true")
    service(resources=["good"])
    assert cli("run", "app", "--", "echo", "ran") == "ran\n"
