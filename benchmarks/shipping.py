"""A fleet's server with a real unit."""

import time

from benchmarks import images
from benchmarks.measure import MB, run, show, target
from benchmarks.supervising import own_unit
from tests.kit.fleets import Server


def updating(_rounds):
    """The bytes on the wire, TLS and all, when a fleet's server updates the OS pair on a unit."""
    pair = {age: images.os_tar(age) for age in ("old", "new")}
    with own_unit(1024, healthyAfter="1s") as unit, Server(unit.directory / "fleet") as server:
        server.start().enrol(unit.cli, "van")
        port, moved, took = server.url.rpartition(":")[2], {}, {}
        # The unit alone is in the group 1, so these rules count its packets and not the uploads.
        rules = f"tcp dport {port} meta skgid 1 ct mark set 1; ct mark 1 counter"
        run("nft", f"table inet bench {{ chain count {{ type filter hook output priority 0; {rules}; }}; }}")
        unit.start(group=1)
        for version, age in enumerate(pair, 1):
            batch = server.upload(f"os:{version}", "exec sleep infinity", pair[age].read_bytes())
            server.assign("os")
            before, began = _counted(), time.monotonic()
            assert server.ended(server.roll_out(batch, timeout=300), 300)["state"] == "SUCCESS"
            moved[age], took[age] = (_counted() - before) / MB, time.monotonic() - began
        unit.cli("verify")
        unit.stop()
        server.stop()
        server.log_file.unlink()
    show("moved", {"the old version": moved["old"], "the update": moved["new"]}, "MB")
    show("from the campaign's start to its success", {"the old version": took["old"], "the update": took["new"]})
    target("MB of the update", moved["new"], at_most=6)


def _counted():
    return int(run("nft", "list", "table", "inet", "bench").partition(" bytes ")[2].split()[0])


BENCHMARKS = {"fleet-update": updating}
