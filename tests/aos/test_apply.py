"""Applying desired statuses that openssl made."""

import gzip
import json
import os
import subprocess
import time
from datetime import datetime, timedelta

import pytest

import ocistore
from ocistore.aos.protocol.schedule import Schedule
from ocistore.spec.fields import Fields
from tests.kit import servers
from tests.kit.cloud import b64
from tests.kit.commands import eventually, next_line, run
from tests.kit.firmware import DELETED, squash, write_tree
from tests.kit.images import busybox_layer
from tests.kit.snapshot import outline
from tests.kit.tars import file, tar
from tests.kit.units import has_service, reported, states

pytestmark = pytest.mark.needs("openssl")


@pytest.mark.privileged("runc", "busybox", "mksquashfs", "umoci")
def test_services_layers_and_components_are_installed_and_run(cloud, pki, cli, mount, tmp_path):
    middle = tar(file("etc/motd", "from the middle\n"), file("who", "the middle\n"))
    command = {"cmd": ["cat", "/who", "/etc/motd"]}
    full, raw = squash(write_tree(tmp_path / "full", {"a": "1", "b": "1"})).read_bytes(), b"boot" * 9999
    status = cloud.status(
        services=[cloud.service("app", 22, tar(file("who", "the service\n")), middle, busybox_layer(), config=command)],
        layers=[cloud.layer("busybox", busybox_layer()), cloud.layer("middle", middle)],
        components=[
            {"id": "rootfs", "version": "5.0.0", "annotations": {"type": "full"}} | cloud.seal(full),
            {"id": "boot", "aosVersion": 1} | cloud.seal(gzip.compress(raw)),
        ],
        instances=[{"serviceId": "app", "subjectId": "fleet", "numInstances": 2}],
        unitConfig={"formatVersion": "7", "version": "2.0.0"},
    )
    assert "Installed app:22" in cli.configure(runtimeDir=str(tmp_path / "run"))(
        "apply", cloud.write(status), *pki.flags
    )
    assert cli("run", "app") == "the service\nfrom the middle\n"
    assert (mount / "items/boot/1/payload").read_bytes() == raw and os.listdir(cli.root / "download") == []

    unit = cli.json("status")
    assert unit["services"] == [{"id": "app", "aosVersion": 22, "status": "installed"}]
    assert unit["layers"][1] == {
        "id": "middle",
        "aosVersion": 1,
        "digest": status["layers"][1]["digest"],
        "status": "installed",
    }
    assert [(each["subjectId"], each["instance"], each["runState"]) for each in unit["instances"]] == [
        ("fleet", 0, "inactive"),
        ("fleet", 1, "inactive"),
    ]
    assert unit["unitConfig"] == [{"vendorVersion": "2.0.0", "status": "installed"}]
    assert cli("status").splitlines()[1].split() == ["app", "22", "service", "installed"]

    increment = squash(write_tree(tmp_path / "increment", {"a": "2", "b": DELETED})).read_bytes()
    entry = {"id": "rootfs", "version": "5.1.0", "annotations": '{"type": "incremental"}'} | cloud.seal(increment)
    cli("apply", cloud.write(cloud.status(components=[entry])), *pki.flags)
    assert outline(mount / "items/rootfs/5.1.0/rootfs") == {"a": "2"}
    cli("export", "app", f"oci:{tmp_path}/exported")
    run("umoci", "raw", "unpack", "--image", f"{tmp_path}/exported:22", tmp_path / "tree")
    assert outline(tmp_path / "tree") == outline(mount / "items/app/22/rootfs")


@pytest.mark.parametrize(
    "sealing",
    [
        {"bits": 128, "wrap": "RSA/OAEP", "alg": "RSA/SHA384"},
        {"bits": 192, "wrap": "RSA/OAEP-256", "alg": "RSA/SHA512/PSS"},
        {"wrap": "RSA/OAEP-512", "alg": "rsa/sha256/PKCS1v1_5", "family": "sha"},
    ],
)
def test_each_algorithm_is_understood(sealing, cloud, apply, store):
    status = [cloud.service("app", 1, sealing=sealing)]
    assert apply(services=status).install == ("app:1",) and has_service(store, "app", 1)
    assert apply(services=status).install == ()


@pytest.mark.parametrize("protocol", ["4", "5", "5 plain", "6", "streamed with OAEP"])
def test_each_envelope_is_opened(protocol, cloud, pki, store):
    status = cloud.status(services=[cloud.service("app", 1)], layers=[])
    header = {"header": {"version": 5, "messageType": "desiredStatus"}}
    message = {
        "4": lambda: (
            header | {"data": status | {key: b64(cloud.envelope(status[key])) for key in ("services", "layers")}}
        ),
        "5": lambda: header | {"data": b64(cloud.envelope(status))},
        "5 plain": lambda: header | {"data": status},
        "6": lambda: cloud.envelope(header | {"data": status}),
        "streamed with OAEP": lambda: cloud.envelope(status, "-keyopt", "rsa_padding_mode:oaep", "-stream"),
    }[protocol]()
    assert store.apply(cloud.write(message), ca=pki.root.cert, key=pki.unit.key).install == ("app:1",)
    assert has_service(store, "app", 1)


def test_an_update_retires_the_old_and_a_rollback_downloads_nothing(cloud, apply, store, web, image):
    store.import_image(image(tar(file("a"))), "by-hand:1")
    one, two, other = cloud.service("app", 1), cloud.service("app", 2), cloud.service("other", 1)
    apply(services=[one, other])
    plan = apply({"dry_run": True}, services=[two, other])
    assert (plan.install, plan.keep, plan.retire, plan.download) == (("app:2",), ("other:1",), ("app:1",), two["size"])
    assert len(web.log) == 2 and reported(store) == {"app:1": "installed", "other:1": "installed"}
    apply(services=[two, other])
    apply(layers=[])
    assert states(store) == {"app:1": "outdated", "app:2": "desired", "by-hand:1": "installed", "other:1": "desired"}
    for _ in range(2):
        assert apply(services=[one]).install == ()
    assert states(store) == {"app:1": "desired", "app:2": "outdated", "by-hand:1": "installed", "other:1": "outdated"}
    assert len(web.log) == 3 and reported(store) == {"app:1": "installed"}


def test_each_url_is_tried_in_turn(cloud, apply, store, web):
    entry = cloud.service("app", 1)
    cloud.write(bytes(entry["size"]), "wrong")
    cloud.write(b"", "short")
    entry["urls"][:0] = [f"{cloud.url}/absent", f"{cloud.url}/wrong", "file:///absent", "relative-and-absent", "short"]
    assert apply(services=[entry]).install == ("app:1",) and has_service(store, "app", 1)
    assert list(dict.fromkeys(path for _, path, _ in web.log)) == ["/absent", "/wrong", f"/{cloud.file(entry).name}"]


def test_an_interrupted_apply_keeps_the_old_items_and_goes_on_where_it_stopped(cloud, apply, cli, store, pki, web):
    apply(services=[cloud.service("app", 1)])
    small, large = cloud.service("small", 1), cloud.service("app", 2, tar(file("a", os.urandom(900_000))))

    def stall(request, data):
        return len(data) > 500_000 and (request.file(data, cut=500_000), web.ending.wait(60))

    web.fault, web.sent = stall, 0
    with cli.start("apply", cloud.write(cloud.status(services=[small, large])), *pki.flags) as process:
        eventually(
            lambda: sum(path.stat().st_size for path in (cli.root / "download").iterdir()) == 500_000 + small["size"]
        )
        eventually(lambda: reported(store) == {"app:1": "installed", "small:1": "downloaded", "app:2": "downloading"})
        process.kill()
    cli.configure(updateItemTtl=0)("gc")
    assert states(store) == {"app:1": "desired"}
    web.fault = lambda *_: False
    cli("apply")
    assert web.sent == small["size"] + large["size"] and cli.names() == ["app:1", "app:2", "small:1"]
    assert "no update is under way" in cli.fails(3, "apply")


def test_a_service_without_its_layer_installs_nothing(cloud, apply, store):
    with pytest.raises(ocistore.NotFoundError, match="app:1: it needs the layer sha256:"):
        apply(services=[cloud.service("fine", 1), cloud.service("app", 1, None, tar(file("shared")))])
    assert states(store) == {} and reported(store) == {"fine:1": "downloaded", "app:1": "error"}


@pytest.mark.needs("mksquashfs")
def test_an_increments_base_may_come_in_the_same_update(cloud, apply, store, tmp_path):
    def firmware(version, form):
        image = squash(write_tree(tmp_path / version, {version: ""})).read_bytes()
        return {"id": "os", "version": version, "annotations": {"type": form}} | cloud.seal(image)

    apply(components=[firmware("10", "incremental"), firmware("1", "full"), firmware("2", "incremental")])
    assert [change.path for change in store.diff("os:1", "os:10")] == ["/10", "/2"]


def test_an_item_of_an_absent_list_is_not_replaced(cloud, apply, store):
    apply(services=[cloud.service("app", 1)])
    with pytest.raises(ocistore.StateError, match="app:1 is a desired service"):
        apply(components=[{"id": "app", "aosVersion": 1} | cloud.seal(b"raw")])


def test_the_unit_configuration_waits_with_the_services(apply, store):
    assert apply(unitConfig={"formatVersion": "7", "version": "2.0.0"}, sotaSchedule={"type": "trigger"}).waiting
    assert store.unit_config().state == "absent"
    assert not store.apply(trigger=True).waiting and store.unit_config().version == "2.0.0"


@pytest.mark.parametrize("end", ["cancelled", "timed out"])
def test_a_rollback_that_does_not_come_to_pass_leaves_its_item_retired(end, cloud, apply, store):
    one, two = cloud.service("app", 1), cloud.service("app", 2)
    for entry in (one, two):
        apply(services=[entry])
    assert apply(services=[one], sotaSchedule={"type": "trigger", "ttl": 1}).postponed == ("app:2",)
    assert states(store) == {"app:1": "desired", "app:2": "desired"}
    if end == "cancelled":
        apply(services=[two])
    else:
        time.sleep(1)
        with pytest.raises(ocistore.StateError, match="timeout"):
            store.apply(trigger=True)
        assert reported(store) == {"app:2": "installed", "app:1": "error"}
    assert states(store) == {"app:1": "outdated", "app:2": "desired"}


def test_firmware_waits_for_its_trigger_while_services_go_in(cloud, apply, cli, store, web):
    sections = {"services": [cloud.service("app", 1)], "fotaSchedule": {"type": "trigger"}}
    sections["components"] = [{"id": "boot", "aosVersion": 1} | cloud.seal(b"raw image")]
    for _ in range(2):
        assert apply(**sections).postponed == ("boot:1",)
    cli.configure(updateItemTtl=0)("gc")
    assert reported(store) == {"app:1": "installed", "boot:1": "downloaded"} and cli.names() == ["app:1"]
    assert "Installed boot:1" in cli("apply", "--trigger") and len(web.log) == 2


def test_a_wait_ends_with_its_ttl(cloud, apply, cli, store):
    apply(services=[cloud.service("app", 1)])
    apply(services=[cloud.service("app", 2)], sotaSchedule={"type": "trigger", "ttl": 2})
    time.sleep(2)
    assert "update timeout" in cli.fails(6, "apply", "--trigger")
    assert cli.json("status")["services"][1]["errorInfo"]["aosCode"] == 7
    assert states(store) == {"app:1": "desired"} and os.listdir(cli.root / "download") == []


@pytest.mark.privileged
def test_the_daemon_installs_when_the_time_slot_opens(cloud, pki, cli, tmp_path):
    entry = cloud.service("app", 1)
    zone = {"TZ": f"NOON{time.gmtime().tm_hour - 12:+}"}  # Far from midnight, which a slot cannot cross.
    start = datetime.fromisoformat(run("date", "--date=6 seconds", "+%F %T", env=os.environ | zone).strip())
    slots = [{"dayOfWeek": start.isoweekday(), "timeSlots": [{"start": f"{start:%T}", "finish": "23:00"}]}]
    status = cloud.write(cloud.status(services=[entry], sotaSchedule={"type": "timetable", "timetable": slots}))
    assert f"waiting for the time slot of {start:%A %H:%M}" in cli("apply", status, *pki.flags, env=os.environ | zone)
    with cli.start(
        "mount", "--foreground", tmp_path / "mount", stderr=subprocess.PIPE, env=os.environ | zone
    ) as daemon:
        try:
            assert b"it installed app:1" in next_line(daemon.stderr) and cli.names() == ["app:1"]
        finally:
            daemon.terminate()


def timetable(days):
    slots = {
        day: [dict(zip(("start", "end"), slot.split("-"), strict=True)) for slot in text.split()]
        for day, text in days.items()
    }
    document = {
        "type": "timetable",
        "timetable": [{"dayOfWeek": day, "timeSlots": each} for day, each in slots.items()],
    }
    return Schedule.read(Fields(document, "the schedule"))


@pytest.mark.parametrize(
    ("now", "days", "hours"),
    [
        ("2024-01-01 00:00", {1: "00:00-00:00"}, 0),
        ("2024-01-01 00:00", {2: "08:00-10:00 T12-T14", 1: "T1000-12:00:00"}, 10),
        ("2024-01-05 10:00", {1: "08:00-10:00", 4: "10:00-12:00", 5: "08:00-10:00"}, 70),
        ("2024-01-05 09:59", {5: "08:00-10:00"}, 0),
        ("2024-01-05 11:00", {5: "08:00-10:00"}, 165),
    ],
)
def test_the_wait_is_until_the_next_slot(now, days, hours):
    now = datetime.fromisoformat(now)
    assert timetable(days).opens_at(now) - now == timedelta(hours=hours)


@pytest.mark.parametrize(
    "days", [{}, {0: "08:00-09:00"}, {8: "08:00-09:00"}, {1: ""}, {1: "22:00-02:00"}, {1: "8am-9am"}]
)
def test_an_impossible_timetable_is_refused(days):
    with pytest.raises(ocistore.FormatError, match="timetable"):
        timetable(days)


@pytest.fixture
def version_7(image):
    source = image(tar(file("a", "lower")), tar(file("a", "upper")), item_config={"hostname": "seven"})
    index = source.index(source.entries[0])
    item = {"item": {"id": "app", "type": "service"}, "version": "1.0.0", "indexDigest": index["digest"]}
    return source.tag(index, "index"), item


def test_protocol_7_takes_blobs_from_its_replies(version_7, cloud, apply, store):
    source, item = version_7
    blobs = [cloud.blob(path.read_bytes()) for path in (source.path / "blobs/sha256").iterdir()]

    def replies(entries):
        messages = (json.dumps({"data": {"messageType": "blobUrls", "items": [entry]}}) for entry in entries)
        return {"blob_urls": cloud.write("\n".join(messages).encode(), "replies")}

    with pytest.raises(ocistore.IntegrityError, match="not signed"):
        apply(replies(entry | {"signInfo": None} for entry in blobs), items=[item])
    with pytest.raises(ocistore.NotFoundError, match=source.layers[1]["digest"]):
        apply(replies(entry for entry in blobs if entry["digest"] != source.layers[1]["digest"]), items=[item])
    assert store.status().document["items"][0]["state"] == "failed"
    store.apply(**replies(entry for entry in blobs if entry["digest"] == source.layers[1]["digest"]))
    apply(items=[item], instances=[{"item": {"id": "app"}, "subject": {"id": "fleet"}}])
    assert store.inspect("app").digest == item["indexDigest"] and store.verify() == []
    unit = store.status().document
    assert unit["items"] == [{"item": {"id": "app", "type": "service"}, "version": "1.0.0", "state": "installed"}]
    assert [len(group["instances"]) for group in unit["instances"]] == [1]
    assert apply(items=[]).retire == ("app:1.0.0",)


@pytest.mark.needs("docker-registry")
def test_protocol_7_takes_blobs_from_a_registry(version_7, apply, store, tmp_path):
    source, item = version_7
    with servers.registry(tmp_path / "registry") as host, ocistore.Store(tmp_path / "builder") as builder:
        builder.import_image(f"oci:{source}:index", "app:1", keep_blobs=True)
        builder.export("app", f"docker://{host}/fleet/app")
        with pytest.raises(ocistore.IntegrityError, match="--allow-unsigned"):
            apply({"registry": f"{host}/fleet/{{id}}"}, items=[item])
        apply({"registry": f"docker://{host}/fleet/{{id}}", "allow_unsigned": True}, items=[item])
    assert states(store) == {"app:1.0.0": "desired"} and store.inspect("app").images[0].item_config == {
        "hostname": "seven"
    }
