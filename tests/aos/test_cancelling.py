"""A newer desired status, while an older one is being applied."""

import os
import signal
import subprocess
import threading

import pytest

import ocistore
from ocistore.store.locks import named_lock
from tests.kit.commands import eventually, next_line
from tests.kit.images import digest
from tests.kit.snapshot import stored_files
from tests.kit.tars import file, tar
from tests.kit.units import has_service, reported, states

pytestmark = pytest.mark.needs("openssl")
CANCELLED = b"a newer desired status has cancelled this one"


@pytest.fixture
def start(cloud, cli, pki, cleanup):
    """Starts `apply` for these services, in a process of its own."""

    def run(*services, flags=(), **sections):
        path = cloud.write(cloud.status(services=services, **sections), f"status-{digest(repr(services).encode())[7:]}")
        process = cleanup.enter_context(cli.start("apply", path, *pki.flags, *flags, stderr=subprocess.PIPE))
        cleanup.callback(process.kill)
        return process

    return run


@pytest.fixture
def stalled(cloud, web):
    """A service whose download stops half way, until `web.ending` is set."""

    def stall(request, data):
        if len(data) < 500_000 or web.ending.is_set():
            return False
        request.file(data, cut=300_000)
        return web.ending.wait(60)

    web.fault = stall
    return cloud.service("app", 2, tar(file("large", os.urandom(600_000))))


def test_a_stalled_download_gives_way_at_once(cloud, apply, start, stalled, cli, store, web):
    apply(services=[cloud.service("app", 1)])
    older = start(stalled)
    eventually(lambda: web.sent > 300_000)
    assert start(cloud.service("app", 3)).wait(20) == 0
    assert older.wait(20) == 6 and CANCELLED in older.stderr.read()
    assert states(store) == {"app:1": "outdated", "app:3": "desired"} and has_service(store, "app", 3)
    assert reported(store) == {"app:3": "installed"} and os.listdir(cli.root / "download") == []


def test_the_same_status_or_none_waits_and_cancels_nothing(start, stalled, cli, store, web, cleanup):
    first = start(stalled)
    eventually(lambda: web.sent >= 300_000)
    second, resuming = start(stalled), cleanup.enter_context(cli.start("apply", stderr=subprocess.PIPE))
    for process in (second, resuming):
        assert b"another update is under way" in next_line(process.stderr)
    assert "Would install app:2" in cli("apply", "--dry-run")
    web.ending.set()
    assert [process.wait(30) for process in (first, second, resuming)] == [0, 0, 3]
    assert states(store) == {"app:2": "desired"} and web.sent == stalled["size"]


@pytest.mark.parametrize("is_the_same", [False, True])
def test_one_whose_desired_status_is_slow_to_come_does_not_undo_a_newer(
    is_the_same, cloud, start, cli, store, web, pki
):
    service = cloud.service("app", 2)
    path = cloud.write(cloud.status(services=[service]))
    web.fault = lambda request, _: request.path.endswith(path.name) and web.ending.wait(60) and False
    with cli.start("apply", f"{cloud.url}/{path.name}", *pki.flags) as older:
        eventually(lambda: web.log)
        newer = start(service if is_the_same else cloud.service("app", 3))
        assert b"another update" in next_line(newer.stderr)
        if is_the_same:
            web.ending.set()
        assert (older.wait(30), newer.wait(30)) == (0 if is_the_same else 6, 0)
    assert states(store) == {"app:2" if is_the_same else "app:3": "desired"}


def test_it_waits_for_an_update_by_the_first_release(cloud, start, store):
    with named_lock(store._store.layout, "update"):
        process = start(cloud.service("app", 1))
        assert b"another update" in next_line(process.stderr) and store.items() == []
    assert process.wait(30) == 0 and has_service(store, "app", 1)


def test_one_that_cannot_be_read_cancels_nothing(start, stalled, cloud, cli, store, web):
    first = start(stalled)
    eventually(lambda: web.sent >= 300_000)
    assert "not a desired status" in cli.fails(1, "apply", cloud.write({"nothing": 1}))
    web.ending.set()
    assert first.wait(30) == 0 and states(store) == {"app:2": "desired"}


def test_an_update_that_was_taken_up_again_is_cancelled_too(start, stalled, cloud, cli, store, web, cleanup):
    killed = start(stalled)
    eventually(lambda: web.sent >= 300_000)
    killed.kill()
    requests = len(web.log)
    resuming = cleanup.enter_context(cli.start("apply"))
    eventually(lambda: len(web.log) > requests)
    assert start(cloud.service("app", 3)).wait(20) == 0 and resuming.wait(20) == 6
    assert states(store) == {"app:3": "desired"}


def test_the_newest_of_three_wins_however_slow_the_second_is(start, stalled, cloud, store, web):
    first = start(stalled)
    eventually(lambda: web.sent >= 300_000)
    first.send_signal(signal.SIGSTOP)
    second = start(cloud.service("app", 3))
    assert b"another update" in next_line(second.stderr)
    second.send_signal(signal.SIGSTOP)
    third = start(cloud.service("app", 4))
    assert b"another update" in next_line(third.stderr)
    first.send_signal(signal.SIGCONT)
    assert first.wait(20) == 6
    second.send_signal(signal.SIGCONT)
    assert (second.wait(20), third.wait(20)) == (6, 0) and states(store) == {"app:4": "desired"}


def test_a_registry_that_does_not_answer_does_not_hold_up_a_newer_status(start, cloud, serve, store):
    silent = serve(lambda request: request.server.ending.wait(60))
    item = {"item": {"id": "app"}, "version": "1.0.0", "indexDigest": digest(b"")}
    older = start(items=[item], flags=["--registry", f"{silent.host}/app", "--allow-unsigned"])
    eventually(lambda: silent.log)
    assert start(cloud.service("app", 3)).wait(20) == 0 and older.wait(5) == 6 and has_service(store, "app", 3)


@pytest.mark.parametrize("step", ["downloading", "verifying", "layer", "the last sync"])
def test_it_is_cancelled_at_any_step_before_its_commit(step, cloud, apply, start, cli, store, pki, monkeypatch):
    one, newer = cloud.service("app", 1), []
    apply(services=[one])
    before, once = stored_files(cli.root), threading.Lock()

    def supersede():
        if once.acquire(blocking=False):
            newer.append(start(one))
            assert b"another update" in next_line(newer[0].stderr)

    class Intruder(ocistore.Progress):
        def task(self, label, total):
            if label.startswith(step):
                supersede()
            return super().task(label, total)

    if step == "the last sync":
        monkeypatch.setattr("ocistore.linux.writeback.Writeback.sync", lambda *_: supersede())
    status = cloud.status(services=[cloud.service("app", 2)], unitConfig={"formatVersion": "7", "version": "2.0.0"})
    with ocistore.Store(cli.root, progress=Intruder()) as older, pytest.raises(ocistore.StateError, match="cancelled"):
        older.apply(cloud.write(status), ca=pki.root.cert, key=pki.unit.key)
    assert (
        newer[0].wait(30) == 0 and states(store) == {"app:1": "desired"} and reported(store) == {"app:1": "installed"}
    )
    assert stored_files(cli.root) == before and store.unit_config().state == "absent"
