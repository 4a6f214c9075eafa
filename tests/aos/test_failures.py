"""Updates that fail half way, or that are large."""

import json
import os
import resource
import shutil
import sqlite3
import subprocess
import time
from contextlib import closing

import pytest

import ocistore
from tests.kit.cloud import service_package
from tests.kit.commands import next_line
from tests.kit.images import digest
from tests.kit.objects import has_object
from tests.kit.tars import file, tar
from tests.kit.units import has_service, reported, states

pytestmark = pytest.mark.needs("openssl")
CONFIG = {"formatVersion": "7", "version": "2.0.0"}


def in_catalog(store, sql):
    with closing(sqlite3.connect(f"{store.root}/catalog.db", isolation_level=None)) as connection:
        return connection.execute(sql).fetchall()


@pytest.mark.parametrize("with_item", [True, False])
def test_a_commit_that_fails_installs_no_item_and_no_unit_configuration(with_item, cloud, apply, store):
    one = cloud.service("app", 1)
    apply(services=[one])
    in_catalog(
        store,
        "CREATE TRIGGER refuse BEFORE INSERT ON notes WHEN NEW.name = 'update request' AND NEW.value = 'null' "
        "BEGIN SELECT RAISE(ABORT, 'the last write fails'); END",
    )
    with pytest.raises(ocistore.OcistoreError, match="the last write fails"):
        apply(services=[cloud.service("app", 2) if with_item else one], unitConfig=CONFIG)
    assert states(store) == {"app:1": "desired"} and "the last write fails" in store.status().error
    assert store.unit_config().state == "absent" and not os.path.exists(f"{store.root}/aos_unit.cfg")
    in_catalog(store, "DROP TRIGGER refuse")
    store.apply()
    assert store.unit_config().version == "2.0.0" and store.status().error is None


def test_a_unit_configuration_is_in_force_from_the_commit_even_if_its_file_is_late(cloud, cli, pki, tmp_path):
    (tmp_path / "blocked").write_text("a file where its directory should be")
    cli.configure(unitConfigFile=str(tmp_path / "blocked/unit.cfg"))
    status = cloud.write(cloud.status(services=[cloud.service("app", 1)], unitConfig=CONFIG))
    assert b"its file is not written yet" in cli.attempt("apply", status, *pki.flags).stderr
    assert cli.json("unit-config", "show")["version"] == "2.0.0" and cli.names() == ["app:1"]
    (tmp_path / "blocked").unlink()
    cli("apply", status, *pki.flags)
    assert json.loads((tmp_path / "blocked/unit.cfg").read_text()) == CONFIG


@pytest.fixture
def waiting_without_its(cloud, pki, store, tmp_path):
    """Leaves an encrypted update waiting for its trigger, and then takes one of its files away."""

    def make(lost, ttl):
        files = {"key": shutil.copy(pki.unit.key, tmp_path), "ca": shutil.copy(pki.root.cert, tmp_path)}
        status = cloud.status(services=[cloud.service("app", 1)], sotaSchedule={"type": "trigger", "ttl": ttl})
        assert store.apply(cloud.write(cloud.envelope(status)), **files).waiting
        os.rename(files[lost], tmp_path / "away")
        return files[lost]

    return make


@pytest.mark.parametrize("lost", ["key", "ca"])
def test_a_file_that_is_gone_shows_in_the_status_until_it_is_back(lost, waiting_without_its, cli, store, tmp_path):
    path = waiting_without_its(lost, 1000)
    assert path in cli.fails(3, "apply") and path in cli("status") and reported(store) == {"app:1": "error"}
    os.rename(tmp_path / "away", path)
    store.apply(trigger=True)
    assert has_service(store, "app", 1)


@pytest.mark.privileged
def test_the_daemon_ends_an_update_at_its_ttl_even_with_no_key(waiting_without_its, cli, store, tmp_path):
    waiting_without_its("key", 3)
    cli.fails(3, "apply")
    with cli.start("mount", "--foreground", tmp_path / "mount", stderr=subprocess.PIPE) as daemon:
        assert b"update timeout" in next_line(daemon.stderr)
        daemon.terminate()
    error = cli.json("status")["services"][0]["errorInfo"]
    assert error["aosCode"] == 7 and "cannot read the key" in error["message"]
    assert os.listdir(cli.root / "download") == [] and "no update is under way" in cli.fails(3, "apply")


@pytest.mark.parametrize("protocol", [5, 7])
def test_the_most_items_that_a_status_may_have_need_few_descriptors(protocol, cloud, cli, layout):
    def unsigned(data):
        name = digest(data)[7:]
        return {"urls": [cloud.write(data, name).name], "size": len(data), "sha256": name}

    layers, flags = [tar(file("number", str(number))) for number in range(1024)], []
    if protocol == 5:
        status = {
            "services": [{"id": f"s{n}", "aosVersion": 1} | unsigned(service_package(layers[n])) for n in range(1024)]
        }
    else:
        indexes = [layout.index(layout.manifest(layer))["digest"] for layer in layers]
        status = {"items": [{"item": {"id": f"s{n}"}, "version": "1", "indexDigest": indexes[n]} for n in range(1024)]}
        blobs = [path.read_bytes() for path in (layout.path / "blobs/sha256").iterdir()]
        flags = [
            "--blob-urls",
            cloud.write({"items": [{"digest": digest(each)} | unsigned(each) for each in blobs]}, "r"),
        ]
    result = cli.json(
        *("apply", cloud.write(status), "--allow-unsigned", *flags),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (48, 48)),
    )
    assert len(result["install"]) == len(cli.names()) == 1024 and os.listdir(cli.root / "download") == []
    assert has_object(cli.root, b"1023")


@pytest.mark.parametrize("protocol", [5, 7])
def test_a_failure_that_concerns_no_item_is_in_the_json(protocol, cloud, pki, cli, tmp_path):
    lists = {"services": []} if protocol == 5 else {"items": []}
    status = lists | {"instances": [{"serviceId": "a", "subjectId": "s"}], "sotaSchedule": {"type": "trigger"}}
    cli("apply", cloud.write(status), "--key", key := shutil.copy(pki.unit.key, tmp_path))
    assert "errorInfo" not in cli.json("status")
    os.unlink(key)
    cli.fails(3, "apply", "--trigger")
    assert "cannot read the key" in cli.json("status")["errorInfo"]["message"]


def test_an_error_ends_when_the_first_release_has_gone_on_with_the_update(cloud, apply, store):
    cloud.file(service := cloud.service("app", 1)).unlink()
    with pytest.raises(ocistore.NotFoundError):
        apply(services=[service])
    assert "404" in store.status().error
    in_catalog(store, "UPDATE notes SET value = json_set(value, '$.pending', json('[]')) WHERE name = 'update'")
    assert store.status().error is None


def test_new_content_under_a_name_in_force_shows_its_timeout(cloud, apply, store):
    apply(services=[cloud.service("app", 1)])
    apply(services=[cloud.service("app", 1, tar(file("other")))], sotaSchedule={"type": "trigger", "ttl": 1})
    time.sleep(1.1)
    with pytest.raises(ocistore.StateError, match="update timeout"):
        store.apply()
    assert reported(store) == {"app:1": "error"} and has_service(store, "app", 1)


@pytest.mark.parametrize("was_desired", [True, False])
def test_an_item_of_the_first_release_is_taken_by_its_name_only_once(was_desired, cloud, apply, store, image):
    service = cloud.service("app", 1)
    apply(services=[service]) if was_desired else store.import_image(image(tar(file("by hand"))), "app:1")
    in_catalog(store, "UPDATE items SET record = json_remove(record, '$.origins')")
    assert apply(services=[service]).install == (() if was_desired else ("app:1",)) and has_service(store, "app", 1)
    assert apply(services=[cloud.service("app", 1, tar(file("other")))]).install == ("app:1",)
