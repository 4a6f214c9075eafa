"""Several servers on one PostgreSQL and one bucket, and moving a fleet there."""

import math
import signal
from contextlib import closing
from functools import partial

import pytest
import trio

from ocistore.daemon.periodic import start_periodic
from ocistore.fleet.database.connection import Database
from ocistore.fleet.database.tables import jobs, servers, units
from ocistore.fleet.records.rows import add, find
from ocistore.fleet.records.servers import check_in, forget
from tests.kit import backends
from tests.kit.commands import eventually
from tests.kit.fleets import NOW, Server
from tests.kit.servers import balancer
from tests.kit.stock import StockUnit

on_postgres = pytest.mark.parametrize(
    "database", [pytest.param("postgres", marks=pytest.mark.needs(*backends.NEEDED))], indirect=True
)


@on_postgres
def test_a_campaign_ends_rightly_when_one_of_two_servers_is_killed(unstarted, fleet_keys, tmp_path):
    front, *ports = backends.free_ports(3)
    first, second = unstarted, Server(tmp_path / "second", fleet_keys, unstarted.database, unstarted.blobs)
    with second, balancer(front, ports):
        for each, port in zip((first, second), ports, strict=True):
            each.start("--host", f"localhost:{front}", "--listen", f"127.0.0.1:{port}")
        first.ended(first.ship("app:1"))
        with second.simulating(
            40, "--failing", "0.05", "--update-time", "3s", server=("--server", f"127.0.0.1:{front}")
        ) as log:
            eventually(lambda: second.get("overview/")["health"]["healthy"] == 40, 60)
            assert len(first.query("SELECT DISTINCT server_id FROM units")) == 2
            rules = {"healthy_for": 1, "error_rate": 0.2, "quorum": 1}
            batch = second.approve(first.upload("app:2"))["id"]
            campaign = first.api(
                "POST", "campaigns/", {"validation_batch_id": batch, "start_date": NOW, "stop_rules": rules}
            )
            eventually(lambda: "told of app:2" in log.read_text())
            first.stop(signal.SIGKILL)
            ended = second.ended(campaign["id"], 90)
            assert ended["state"] == "SUCCESS" and [each["units"] for each in ended["phases"]] == [12, 28]
            assert [sum(each[key] for each in ended["phases"]) for key in ("told", "succeeded", "failed")] == [
                40,
                38,
                2,
            ]
            eventually(lambda: "40 of 40 online, 40 told of app:2" in log.read_text())
        assert second.get("audit/?search=ended a campaign")["total"] == 2 and not second.get("units/")["total"]


def test_a_server_takes_over_from_a_silent_one_but_not_after_a_silence_of_its_own(database, tmp_path):
    opened = Database(database or str(tmp_path / "fleet.db"))
    with opened.writing() as db:
        rows = {table: add(db, table, server_id="other") for table in (units, jobs)}

        def holders():
            return {find(db, table.c.id, row.id, "row").server_id for table, row in rows.items()}

        check_in(db, "other", "there", 0)
        forget(db, servers.c.id == "a third")
        for now in (0, *range(100, 116, 2)):
            check_in(db, "own", "here", now)
        assert holders() == {"other"}
        check_in(db, "own", "here", 116)
        assert holders() == {""}
    opened.close()


@pytest.mark.needs(*backends.NEEDED)
def test_a_backup_moves_a_fleet_from_sqlite_to_postgres_and_s3_and_nothing_else_mixes_two_fleets(
    postgres, s3, fleet_keys, tmp_path
):
    places = "--database", postgres.new_database(), "--blobs", s3()
    with Server(tmp_path / "fleet", fleet_keys) as server, StockUnit(server.start(), "van") as van:
        campaign = server.ship("app:1")
        van.open().report(**van.running(van.desired("app:1")))
        server.ended(campaign)
        before = [server.get(each) for each in ("campaigns/", "services/", "subjects/", "users/")]
        server.cli("backup", backup := tmp_path / "fleet.tar")
        assert "running" in server.cli.fails(6, "restore", backup, *places)
        server.stop()
        assert "fleet restore" in server.cli.fails(6, "serve", *places)
        assert "this fleet's blobs" in server.cli.fails(6, "serve", *places[2:])
        assert "secret" not in server.cli.fails(1, "serve", "--database", f"postgresql://me:secret@/x?host={tmp_path}")

        server.cli("restore", backup, *places)
        (server.directory / "fleet.db").unlink()
        (server.directory / "blobs").rename(tmp_path / "old blobs")
        server.start()
        assert [server.get(each) for each in ("campaigns/", "services/", "subjects/", "users/")] == before
        status = van.open().desired("app:1")
        assert van.fetch(status, status["items"][0]["indexDigest"])
        assert "--force" in Server(tmp_path / "trial").cli.fails(6, "restore", backup, *places[:2])
        (photo := tmp_path / "shared/uploads/photo").parent.mkdir(parents=True)
        photo.touch()
        assert "other files" in Server(tmp_path / "trial").cli.fails(6, "restore", backup, "--blobs", photo.parents[1])
        assert "copy keys/" in Server(tmp_path / "third").cli.fails(6, "serve", "--listen", "127.0.0.1:0", *places)

        postgres.stop()
        try:
            assert server.request("GET", "/healthz").status_code == 503
        finally:
            postgres.start()
        eventually(lambda: server.request("GET", "/healthz").status_code == 200)
        van.close()
        van.open().desired("app:1")
        server.ship("app:2")
        van.desired("app:2")


@on_postgres
def test_a_commit_on_one_server_rings_another(database):
    async def is_heard():
        with trio.move_on_after(30) as patience:
            async with trio.open_nursery() as tasks:
                tasks.start_soon(hearer.listen)
                start_periodic(tasks, "ring", partial(ringer.write, ringer.ring_all), every=0.1)
                await hearer.until_rung(math.inf)
                tasks.cancel_scope.cancel()
        return not patience.cancelled_caught

    with closing(Database(database)) as hearer, closing(Database(database)) as ringer:
        assert trio.run(is_heard)
