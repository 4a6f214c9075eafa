"""A fleet's server with a real unit."""

import json
import time

from benchmarks import images
from benchmarks.measure import MB, run, show, target
from benchmarks.supervising import own_unit
from tests.kit.commands import eventually
from tests.kit.fleets import Server


def updating(_rounds):
    """The bytes on the wire, TLS and all, when a fleet's server updates the OS pair on a unit."""
    pair = {age: images.os_tar(age) for age in ("old", "new")}
    with own_unit(1024, healthyAfter="1s") as unit, Server(unit.directory / "fleet") as server:
        server.start().enrol(unit.cli, "van")
        unit.start()
        moved, took = {}, {}
        for version, age in enumerate(pair, 1):
            batch = server.upload(f"os:{version}", "exec sleep infinity", pair[age].read_bytes())
            server.assign("os")
            before, began = _counted(), time.monotonic()
            server.roll_out(batch)
            wanted = [(str(version), "active")]
            eventually(lambda wanted=wanted: [(each.version, each.state) for each in unit.ps().values()] == wanted, 180)
            moved[age], took[age] = (_counted() - before) / MB, time.monotonic() - began
        unit.cli("verify")
        unit.stop()
        server.stop()
        server.log_file.unlink()
    show("moved", {"the old version": moved["old"], "the update": moved["new"]}, "MB")
    show("from the campaign's start until it is healthy", {"the old version": took["old"], "the update": took["new"]})
    target("MB of the update", moved["new"], at_most=6)


def _counted():
    """All that has crossed loopback, in a network that has nothing else."""
    return json.loads(run("ip", "-json", "-stats", "link", "show", "lo"))[0]["stats64"]["tx"]["bytes"]


BENCHMARKS = {"fleet-update": updating}
