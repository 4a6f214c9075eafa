"""A fleet's server with thousands of simulated units, on loopback."""

import os
import re
import signal
import statistics
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

from benchmarks import peers
from benchmarks.measure import MB, scratch, show, target
from tests.kit import backends
from tests.kit.fleets import NOW, Server

SIZES = [int(each) for each in os.environ.get("OCISTORE_BENCH_UNITS", "500,5000,10000").split(",")]
BALANCER = """
global
  maxconn 9000
defaults
  mode tcp
  timeout connect 5s
  timeout client 5m
  timeout server 5m
  option redispatch
listen fleet
  bind 127.0.0.1:{}
  balance leastconn
  server one 127.0.0.1:{} check
  server two 127.0.0.1:{} check
"""


@contextmanager
def quiet_server(*arguments):
    with Server(*arguments) as server:
        yield server
        server.stop()
        assert "Traceback" not in server.log, server.log
        server.log_file.unlink()


def _until_said(log, words, seconds=600):
    """The seconds until the simulation's latest line has these words. It writes one at most each second."""
    began = time.monotonic()
    while not re.search(rf"\b{words}", log.read_text().rstrip().rpartition("\n")[2]):
        assert time.monotonic() < began + seconds, log.read_text()[-2000:]
        time.sleep(0.1)
    return time.monotonic() - began


@contextmanager
def _browsing(server, count, times):
    """Asks for a page of 100 units and for the latest campaign in turn, five times a second. `times` gains the ms."""
    is_done, campaign = threading.Event(), server.get("campaigns/")["items"][0]["id"]

    def browse():
        with httpx.Client(verify=server.context(server.directory / "admin.p12"), trust_env=False, timeout=60) as client:
            while not is_done.wait(0.2):
                path = f"campaigns/{campaign}/" if len(times) % 2 else f"units/?offset={len(times) * 100 % count}"
                began = time.monotonic()
                client.get(f"{server.url}/api/v11/{path}").raise_for_status()
                times.append(1000 * (time.monotonic() - began))

    (thread := threading.Thread(target=browse)).start()
    try:
        yield
        assert thread.is_alive()
    finally:
        is_done.set()
        thread.join()


def _p95(times):
    return statistics.quantiles(times, n=20, method="inclusive")[-1]


def _peak(server):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1]) * 1024 / MB


def _cpu(server):
    ticks = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def _measure(count):
    found, pages = {}, {"at rest": [], "in a campaign": [], "after a restart": []}
    with scratch() as work, quiet_server(work / "fleet") as server:
        server.start().ended(server.ship("app:1"))
        batch = server.upload("app:2")
        with server.simulating(count) as log:
            enrolling = _until_said(log, f"{count} of {count} online, {count} told of app:1")
            time.sleep(10)
            size, cpu = _stored(server), _cpu(server)
            time.sleep(60)
            reports = server.query("SELECT count(*) FROM samples")[0][0]
            idle = {
                "percent of a core at rest": 100 * (_cpu(server) - cpu) / 60,
                "bytes a report": (_stored(server) - size) / count,
            }
            assert reports >= count
            with _browsing(server, count, pages["at rest"]):
                time.sleep(20)

            began, campaign = time.monotonic(), server.roll_out(batch, healthy_for=5, timeout=900, quorum=1)
            with _browsing(server, count, pages["in a campaign"]):
                _until_said(log, f"{count} told of app:2")
                found["s until all are told"] = time.monotonic() - began
                while not (ended := server.get(f"campaigns/{campaign}/"))["ended_at"]:
                    time.sleep(1)
            assert ended["phases"][0]["succeeded"] == count, ended
            campaign_time, peak = time.monotonic() - began, _peak(server)

            server.stop(signal.SIGKILL)
            began = time.monotonic()
            _until_said(log, "0 of")
            server.start()
            with _browsing(server, count, pages["after a restart"]):
                _until_said(log, f"{count} of {count} online")
            found["s until all are back"] = time.monotonic() - began
            assert server.get("overview/")["health"]["offline"] == 0
            found["MB"] = max(peak, _peak(server))
    show(f"{count:,} units", {"enrolling": enrolling, "the whole campaign": campaign_time})
    show("  and", idle | {"ms for the slowest page": max(map(max, pages.values()))}, "")
    return found | {f"ms for a page {when}": _p95(times) for when, times in pages.items()}


def _stored(server):
    pages, free, size = (server.query(f"PRAGMA {each}")[0][0] for each in ("page_count", "freelist_count", "page_size"))
    return (pages - free) * size


def scale(_rounds):
    """One server on SQLite, with up to 10,000 units that share its cores. Pages are at the 95th percentile."""
    found = {}
    for count in SIZES:
        found[count] = _measure(count)
        show("  and", found[count], "")
    bounds = {"MB": 1000, "s until all are told": 30, "s until all are back": 120}
    for count in (each for each in SIZES if each == 5000):
        for label, value in found[count].items():
            target(f"{count:,} units: {label}", value, at_most=bounds.get(label, 300))
    for count in (each for each in SIZES if 10 * each in SIZES):
        for label, value in found[count].items():
            target(f"at ten times {count:,} units, growth of {label}", found[10 * count][label] / value, at_most=10)


def failover(_rounds):
    """Two servers on PostgreSQL and S3, behind HAProxy, with 2,000 units. One is killed during a campaign."""
    count, (front, *ports) = 2000, backends.free_ports(3)
    with scratch() as work, backends.Postgres(work) as postgres, backends.s3_server(work) as variables:
        os.environ.update(variables)
        (work / "haproxy.cfg").write_text(BALANCER.format(front, *ports))
        places = postgres.new_database(), "s3://fleet/blobs"
        with (
            quiet_server(work / "one", None, *places) as one,
            peers.daemon("haproxy", "-db", "-f", work / "haproxy.cfg"),
        ):
            one.start("--host", f"localhost:{front}", "--listen", f"127.0.0.1:{ports[0]}")
            with quiet_server(work / "two", one.directory / "keys", *places) as two:
                two.start("--host", f"localhost:{front}", "--listen", f"127.0.0.1:{ports[1]}").ended(one.ship("app:1"))
                body = {"validation_batch_id": two.approve(one.upload("app:2"))["id"], "start_date": NOW}
                with two.simulating(
                    count, "--failing", "0.02", "--update-time", "10s", server=("--server", f"127.0.0.1:{front}")
                ) as log:
                    _until_said(log, f"{count} of {count} online, {count} told of app:1")
                    lost = int(
                        re.search(r"^ocistore_links (\d+)", one.request("GET", "/metrics").text, re.MULTILINE)[1]
                    )
                    campaign = one.api("POST", "campaigns/", body | {"stop_rules": {"healthy_for": 5, "quorum": 1}})[
                        "id"
                    ]
                    _until_said(log, r"\d+ told of app:2")
                    one.stop(signal.SIGKILL)
                    time.sleep(1.5)
                    back = 1.5 + _until_said(log, f"{count} of {count} online")
                    ended = two.ended(campaign, 600)
                    _until_said(log, f"{count} told of app:2")
    counts = {key: sum(each[key] for each in ended["phases"]) for key in ("units", "told", "succeeded", "failed")}
    show(f"{lost} units lost their server, and the campaign ended in {ended['state']}", counts, "")
    show("all back after", {"the kill": back})
    wrong = sum(abs(found - right) for found, right in zip(counts.values(), (count, count, 1960, 40), strict=True))
    target("units missed or counted twice", wrong + (ended["state"] != "SUCCESS") * count, at_most=0)


BENCHMARKS = {"fleet-scale": scale, "fleet-failover": failover}
