"""The fleet's commands, as an operator types them."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.kit.commands import run
from tests.kit.fleets import FleetCli, Server

WITHOUT_THE_EXTRA = """
import sys
sys.modules.update(dict.fromkeys(["sqlalchemy", "pydantic", "python_multipart"]))
import ocistore.agent.link.uplink, ocistore.agent.link.enrolment
from ocistore.cli import main
main()
"""


def test_the_first_start_makes_all_that_it_needs_and_a_credential_is_enough_elsewhere(tmp_path):
    with Server(tmp_path / "fleet") as server:
        assert "fleet serve" in server.cli.fails(3, "units")
        server.start()
        assert server.directory.stat().st_mode & 0o077 == 0
        assert server.cli("token").startswith(f"ocistore enrol {server.url} --token ")
        elsewhere, credential = FleetCli(tmp_path / "laptop"), server.add_user("vera", "viewer")
        assert elsewhere("--credential", credential, "units") == "No units\n"
        assert "role viewer" in elsewhere.fails(1, "--credential", credential, "token")
        assert server.request("GET", "/healthz", by=None).status_code == 200
        assert "/api/v11/campaigns/" in server.request("GET", "openapi.json", by=None).json()["paths"]

        lean = sys.executable, "-c", WITHOUT_THE_EXTRA, "fleet", "--dir", server.directory
        assert json.loads(run(*lean, "user", "list", "--json"))[1]["username"] == "vera"
        refusal = subprocess.run([*lean, "serve"], capture_output=True, text=True, timeout=60, check=False)
        assert refusal.returncode == 1 and "[fleet]" in refusal.stderr
        url = server.url
        server.stop()
        server.start("--host", "localhost")
        assert server.url == url
        server.stop()
        assert "cannot connect" in server.cli.fails(1, "units")
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert not {*project["dependencies"]} & {*project["optional-dependencies"]["fleet"]}


def test_sets_subjects_and_unit_configurations_decide_what_a_unit_gets(server, stock, tmp_path):
    van, bus, cli = stock("van").open(), stock("bus").open(), server.cli
    assert cli("set", "add", "lab", "van", "--validation") == "The validation set lab has 1 unit\n"
    assert "no unit" in cli.fails(3, "set", "add", "lab", "tram") and "every unit" in cli.fails(
        6, "set", "delete", "all"
    )
    server.upload("app:1")
    cli("subject", "add", "drivers", "--set", "all", "--service", "app", "--priority", "7")
    status = van.desired("app:1")
    assert status["instances"][0]["priority"] == 7
    van.report(**van.running(status))
    assert "waiting validation" in cli("items") and "drivers" in cli("subject", "list")
    assert [line.split()[0] for line in cli("units", "--set", "lab").splitlines()] == ["UNIT", "van"]
    assert "WAITING_VALIDATION" in cli("units", "van")
    cli("unassign", "app", "drivers")
    van.next(
        "desiredStatus",
        lambda each: (
            each["ocistoreSignature"]["sequence"] > status["ocistoreSignature"]["sequence"] and not each["items"]
        ),
    )

    (path := tmp_path / "unit.json").write_text('{"formatVersion": 7, "version": "2.0.0", "nodes": []}')
    cli("unit-config", "set", path, "--model", "coach")
    cli("unit", "model", "bus", "coach")
    assert bus.next("desiredStatus", lambda each: "unitConfig" in each)["unitConfig"]["version"] == "2.0.0"
    path.write_text(path.read_text().replace("2.0.0", "1.0.0"))
    assert "higher" in cli.fails(6, "unit-config", "set", path, "--model", "coach")


def test_a_campaign_is_paused_resumed_and_stopped_and_watching_it_exits_0_only_on_success(server, stock):
    van, cli = stock("van").open(), server.cli
    server.upload("app:1")
    assert "fleet assign app all" in cli.fails(6, "roll-out", "app:1")
    cli("assign", "app", "all")
    assert "WAIT_APPROVAL" in cli("roll-out", "app:1", "--at", "manual", "--healthy-for", "0s")
    assert "not been approved" in cli.fails(6, "resume", "app")
    cli("approve", "app")
    with cli.start("resume", "app", "--watch", stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as watching:
        van.report(**van.running(van.desired("app:1")))
        shown = watching.communicate(timeout=60)[0].decode()
    assert watching.returncode == 0 and "SMALL: 1 of 1 unit told, 1 succeeded, 0 failed; passed" in shown

    server.approve(server.upload("app:2"))
    assert "timeout must be longer" in cli.fails(2, "roll-out", "app:2", "--timeout", "1m")
    cli("roll-out", "app:2", "--strategy", "blue-green")
    van.desired("app:2")
    assert "PAUSED" in cli("pause", "app:2") and "rolled back" in cli("stop", "app:2", "--roll-back")
    van.desired("app:1")
    assert cli.attempt("campaigns", "--watch").returncode == 1
    assert [each["state"] for each in cli.json("campaigns")] == ["FAIL", "SUCCESS"]
