"""Desired items that are damaged show as failed, and are fetched again."""

import json

import pytest

from tests.kit.commands import eventually, overwrite
from tests.kit.firmware import squash, write_tree
from tests.kit.harm import HARMS
from tests.kit.objects import harm_object, replace_object
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar
from tests.kit.units import has_service, reported, states

pytestmark = pytest.mark.needs("openssl")


def spoil(store, content):
    replace_object(store.root, content, content.upper())
    assert store.verify()


def fetched(web):
    return [path for _, path, _ in web.log]


@pytest.mark.parametrize("repair", [False, True])
@pytest.mark.parametrize("harm", HARMS)
def test_status_shows_the_damage_and_the_same_desired_status_mends_it(harm, repair, cloud, apply, cli, store, web):
    services = [cloud.service(name, 1) for name in ("app", "other")]
    apply(services=services)
    harm_object(store.root, b"secret of app 1", HARMS[harm])
    store.verify(repair=repair)
    entry = cli.json("status")["services"][0]
    assert (entry["status"], entry["errorInfo"]["aosCode"]) == ("error", 10) and "damaged" in cli("status")
    web.log.clear()
    assert apply(services=services).install == ("app:1",) and fetched(web) == [f"/{cloud.file(services[0]).name}"]
    assert has_service(store, "app", 1) and set(reported(store).values()) == {"installed"}


def test_protocol_7_calls_it_failed_and_mends_it(cloud, store, image, pki, cli):
    source = image(tar(file("a", "content")))
    blobs = [cloud.blob(path.read_bytes()) for path in (source.path / "blobs/sha256").iterdir()]
    item = {"item": {"id": "app"}, "version": "1", "indexDigest": source.entries[0]["digest"]}
    replies = cloud.write({"messageType": "blobUrls", "items": blobs}, "replies.json")
    cli("apply", cloud.write(cloud.status(items=[item])), "--blob-urls", replies, *pki.flags)
    spoil(store, b"content")
    assert cli.json("status")["items"][0]["state"] == "failed"
    assert cli.json("apply", "--dry-run")["install"] == ["app:1"]
    assert cli.json("apply")["install"] == ["app:1"] and files_of(store, "app") == {"a": b"content"}
    assert cli.json("status")["items"][0]["state"] == "installed" and "no update" in cli.fails(3, "apply")


def test_mending_waits_for_no_trigger(cloud, apply, store):
    sections = {"services": [cloud.service("app", 1)], "sotaSchedule": {"type": "trigger"}}
    apply({"trigger": True}, **sections)
    spoil(store, b"secret of app 1")
    assert apply(**sections).waiting is None and has_service(store, "app", 1)


def test_the_version_in_force_is_mended_while_the_next_one_waits(cloud, apply, store):
    apply(services=[cloud.service("app", 1)])
    apply(services=[cloud.service("app", 2)], sotaSchedule={"type": "trigger"})
    spoil(store, b"secret of app 1")
    assert store.apply().waiting and has_service(store, "app", 1)
    assert reported(store) == {"app:1": "installed", "app:2": "downloaded"}
    store.apply(trigger=True)
    assert has_service(store, "app", 2) and states(store)["app:1"] == "outdated"


@pytest.mark.needs("mksquashfs")
def test_each_type_is_mended_from_the_status_that_brought_it(cloud, apply, store, tmp_path):
    firmware = squash(write_tree(tmp_path / "os", {"kernel": "kernel"}))
    apply(components=[{"id": "os", "aosVersion": 1} | cloud.seal(firmware)])
    apply(services=[cloud.service("app", 1)])
    overwrite(tmp_path / "store/blobs/sha256" / store.inspect("os").images[0].layers[0].digest[7:], b"")
    spoil(store, b"secret of app 1")
    assert set(store.apply().install) == {"os:1", "app:1"} and store.verify() == []


def test_a_damaged_shared_layer_is_fetched_and_not_the_services_on_it(cloud, apply, store, web):
    shared = tar(file("lib", "shared"))
    layer = cloud.layer("lib", shared)
    apply(layers=[layer], services=[cloud.service("app", 1, None, shared)])
    spoil(store, b"shared")
    web.log.clear()
    store.apply()
    assert fetched(web) == [f"/{cloud.file(layer).name}"] and set(reported(store).values()) == {"installed"}


def test_one_that_cannot_be_fetched_does_not_stop_the_others(cloud, apply, store, cli):
    services = [cloud.service(name, 1) for name in ("gone", "app")]
    apply(services=services)
    cloud.file(services[0]).unlink()
    for name in ("gone", "app"):
        spoil(store, f"secret of {name} 1".encode())
    assert "gone:1" in cli.fails(3, "apply") and reported(store) == {"gone:1": "error", "app:1": "installed"}


@pytest.mark.privileged
def test_the_daemon_finds_a_flipped_bit_and_fetches_the_item_when_the_link_is_back(
    cloud, apply, cli, store, web, cleanup
):
    apply(services=[cloud.service("app", 1)])
    web.fault = lambda request, _: request.reply(404)
    point = cli.root.with_name("mount")
    cli.configure(verifyPeriod="1s")("mount", point)
    cleanup.callback(store.unmount, point, lazy=True)
    web.log.clear()
    replace_object(store.root, b"secret of app 1", b"secret of app 3")
    assert (point / "items/app/1/rootfs/version").read_text() == "secret of app 3"
    eventually(lambda: web.log and reported(store) == {"app:1": "error"}, 30)
    web.fault = lambda *_: False
    eventually(lambda: (point / "items/app/1/rootfs/version").read_text() == "secret of app 1", 30)
    eventually(lambda: json.loads(cli("ls", "--json"))[0]["damaged"] is False)
