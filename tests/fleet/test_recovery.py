"""A server that is killed, upgraded, backed up and restored."""

import os
import random
import shutil
import signal
import sqlite3
import tarfile
from contextlib import closing

import psycopg
import pytest

from ocistore import StateError
from ocistore.fleet.database import migrations
from ocistore.fleet.database.connection import Database
from tests.kit.agents import processes_with
from tests.kit.commands import eventually
from tests.kit.fleets import NOW, QUICK, Server, archive
from tests.kit.tars import file, tar


def test_a_server_that_is_killed_goes_on_with_its_build_and_its_campaign(server, stock, tmp_path):
    units = [stock(name) for name in ("van", "bus")]
    bulk = tar(file("bulk", random.Random(1).randbytes(20_000_000)))
    bundle = server.send(archive(tmp_path, "app:1", "serve", bulk), item="app:1")
    for has_come_far in (
        lambda: True,
        lambda: server.get(f"deployment-bundles/{bundle['id']}/")["state"] == "building",
        lambda: any(each.startswith("sealed/") for each in server.blob_names()),
    ):
        eventually(has_come_far, 60)
        server.stop(signal.SIGKILL)
        eventually(lambda: not processes_with(str(server.directory)))  # Its worker ends with it.
        server.start()
    batch = server.built(bundle)["verification_batch_id"]
    assert len(server.get("services/app/")["versions"]) == server.get("verification-batch/")["total"] == 1

    server.assign("app")
    server.approve(batch)
    body = {"validation_batch_id": batch, "strategy_type": "BLUE_GREEN", "start_date": NOW, "stop_rules": QUICK}
    for each in units:
        each.open().desired()
    campaign = server.api("POST", "campaigns/", body)["id"]
    for member in server.get(f"campaigns/{campaign}/units/")["items"]:
        (unit,) = (each for each in units if each.system_id == member["system_uid"])
        server.stop(signal.SIGKILL)
        assert unit.has_ended.wait(10)
        server.start()
        assert not server.is_online(unit.system_id)
        status = unit.open().desired("app:1")
        assert unit.fetch(status, status["items"][0]["indexDigest"])
        unit.report(**unit.running(status))
        eventually(lambda unit=unit: server.items_of(unit.system_id)["app"]["version"] == "1")
        eventually(
            lambda member=member: (
                member | {"outcome": "succeeded"} in server.get(f"campaigns/{campaign}/units/")["items"]
            )
        )
    assert [(each["units"], each["succeeded"]) for each in server.ended(campaign)["phases"]] == [(1, 1), (1, 1)]
    assert "running" in server.cli.fails(6, "serve", "--database", "")


def test_a_migration_runs_once_and_whole_and_a_newer_database_is_refused(tmp_path, database, monkeypatch):
    def add_column(db):
        db.exec_driver_sql("ALTER TABLE units ADD COLUMN colour TEXT")

    def fail(_db):
        raise KeyboardInterrupt

    def columns():
        with closing(psycopg.connect(path) if database else sqlite3.connect(path)) as db:
            return [each[0] for each in db.execute("SELECT * FROM units").description]

    Database(path := database or str(tmp_path / "fleet.db")).close()
    released = migrations.MIGRATIONS
    monkeypatch.setattr(migrations, "MIGRATIONS", [*released, add_column, fail])
    with pytest.raises(KeyboardInterrupt):
        Database(path)
    assert "colour" not in columns()
    monkeypatch.setattr(migrations, "MIGRATIONS", [*released, add_column])
    for _ in range(2):
        Database(path).close()
    assert "colour" in columns()
    monkeypatch.setattr(migrations, "MIGRATIONS", released)
    with pytest.raises(StateError, match="upgrade it"):
        Database(path)


def test_a_backup_of_a_running_server_is_restored_under_it_and_on_another_machine(server, stock, tmp_path):
    van, backup = stock("van").open(), tmp_path / "fleet.tar"
    campaign = server.ship("app:1")
    van.report(**van.running(van.desired("app:1")))
    server.ended(campaign)
    removed = server.add_user("olga", "operator")
    assert server.cli.json("backup", backup)["units"] == 1 and backup.stat().st_mode & 0o077 == 0
    server.api("DELETE", "users/olga/")
    server.ship("app:2")
    later = van.desired("app:2")

    with tarfile.open(backup) as packed:
        (cut := tmp_path / "cut.tar").write_bytes(backup.read_bytes()[: packed.getmembers()[-1].offset])
    assert "cut short" in server.cli.fails(1, "restore", cut) and server.get("campaigns/")["total"] == 2
    server.cli("restore", backup)
    assert van.has_ended.wait(20)
    eventually(lambda: server.log.count("serving") == 2)
    server.hang_up()
    status = van.open().desired("app:1")
    assert status["ocistoreSignature"]["sequence"] > later["ocistoreSignature"]["sequence"]
    assert server.get("campaigns/")["total"] == 1 and server.get("audit/?search=app:2")["total"]
    assert server.request("GET", "units/", by=removed).status_code == 401

    van.close()
    server.stop()
    with Server(tmp_path / "elsewhere") as van.server:
        van.server.cli("restore", backup)
        (van.server.directory / "fleet.db").unlink()
        assert "nothing to back up" in van.server.cli.fails(3, "backup", backup)
        for name in ("fleet.db", "keys/units.pem"):
            (van.server.directory / name).write_bytes(b"damage" * 1000)
        (moved := tmp_path / "moved.db").write_bytes(b"damage" * 1000)
        van.server.cli("restore", backup)
        van.server.cli("restore", backup, "--database", moved)
        van.server.start()
        status = van.open().desired("app:1")
        assert van.fetch(status, status["items"][0]["indexDigest"])
        van.close()
    assert os.stat(tmp_path / "elsewhere").st_mode & 0o077 == 0


def test_a_replaced_key_of_the_admin_or_of_a_unit_stays_replaced_after_a_restore(server, stock, tmp_path):
    van, key = stock("van").open(), server.directory / "keys/admin.key"
    server.cli("backup", backup := tmp_path / "fleet.tar")
    server.api("POST", "units/van/renew-certificates/")
    van.install(*van.renew())
    server.stop()
    old = shutil.copy(server.directory / "admin.p12", tmp_path / "old.p12"), key.read_bytes()
    key.unlink()
    server.start().stop()
    server.cli("restore", backup)
    server.start()
    assert (van.discover().status_code, server.request("GET", "units/", by=old[0]).status_code) == (200, 401)
    server.stop()
    key.write_bytes(old[1])  # As on another server, which has not been given the new one.
    server.start()
    assert server.get("units/")["total"] == 1 and server.request("GET", "units/", by=old[0]).status_code == 401
