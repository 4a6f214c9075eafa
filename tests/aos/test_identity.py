"""`apply` and `status` know an item by its content, and not by its name alone."""

import gzip
import os
import subprocess

import pytest

from tests.kit import keys
from tests.kit.cloud import service_package
from tests.kit.commands import next_line
from tests.kit.images import HOST, busybox_layer
from tests.kit.objects import replace_object
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar
from tests.kit.units import has_service, reported

pytestmark = pytest.mark.needs("openssl")


def test_what_was_imported_over_a_desired_item_is_reported_and_replaced(cloud, apply, store, image):
    entry = cloud.service("app", 1)
    apply(services=[entry])
    store.import_image(image(tar(file("version", "by hand"))), "app:1")
    assert reported(store) == {"app:1": "error"} and "another image" in store.status().items[0].error
    assert apply(services=[entry]).install == ("app:1",)
    assert has_service(store, "app", 1) and reported(store) == {"app:1": "installed"}


def test_an_item_that_only_has_the_name_is_not_taken_for_the_desired_one(cloud, apply, store, image):
    store.import_image(image(tar(file("version", "by hand"))), "app:1")
    apply(services=[cloud.service("app", 1)])
    assert has_service(store, "app", 1)


def test_a_new_package_under_an_old_version_is_fetched(cloud, apply, store):
    apply(services=[cloud.service("app", 1, tar(file("version", "withdrawn")))])
    apply(services=[cloud.service("app", 1)])
    assert has_service(store, "app", 1)


def test_a_package_that_is_only_encrypted_again_or_signed_by_a_new_key_is_not(cloud, apply, pki, web, tmp_path):
    package, entry = service_package(tar(file("a"))), {"id": "app", "aosVersion": 1}
    apply(services=[entry | cloud.seal(package)])
    cloud.chain = [keys.identity(tmp_path, "next-signer", pki.root)]
    assert apply(services=[entry | cloud.seal(package)]).keep == ("app:1",) and len(web.log) == 1


def test_importing_a_components_own_file_again_does_not_make_it_another(cloud, apply, store, web, tmp_path):
    (tmp_path / "boot").write_bytes(raw := gzip.compress(b"raw image"))
    status = [{"id": "boot", "aosVersion": 1} | cloud.seal(raw)]
    apply(components=status)
    store.import_image(tmp_path / "boot", "boot:1", type="component")
    assert apply(components=status).install == () and len(web.log) == 1


@pytest.mark.parametrize("flags", [{"platform": "riscv64"}, {"layer_order": "aos"}])
def test_an_index_that_was_imported_in_another_way_is_installed_again(flags, cloud, apply, store, layout):
    images = (
        layout.for_platform(f"linux/{each}", tar(file("a", "lower")), tar(file("a", each)))
        for each in (HOST, "riscv64")
    )
    index = layout.index(*images)
    store.import_image(layout.tag(index), "app:1.0.0", **flags)
    replies = {"items": [cloud.blob(path.read_bytes()) for path in (layout.path / "blobs/sha256").iterdir()]}
    item = {"item": {"id": "app"}, "version": "1.0.0", "indexDigest": index["digest"]}
    for installed in (("app:1.0.0",), ()):
        assert apply({"blob_urls": cloud.write(replies, "replies")}, items=[item]).install == installed
    assert files_of(store, "app") == {"a": HOST.encode()}


@pytest.mark.parametrize("damage", ["deleted", "cut short", "found by verify", "in a shared layer"])
def test_a_desired_item_that_has_lost_a_file_is_fetched_again(damage, cloud, apply, store):
    shared = tar(file("lib", "shared"))
    sections = {"services": [cloud.service("app", 1, None, shared)], "layers": [cloud.layer("lib", shared)]}
    apply(**sections)
    victim = b"shared" if "shared" in damage else b"secret of app 1"
    replace_object(store.root, victim, {"cut short": b"s", "found by verify": bytes(len(victim))}.get(damage))
    if damage == "found by verify":
        store.verify(repair=True)
    assert apply(**sections).install == (("lib:1", "app:1") if "shared" in damage else ("app:1",))
    assert store.verify() == [] and files_of(store, "app") == {"lib": b"shared", "version": b"secret of app 1"}


def test_applying_the_status_that_is_in_force_writes_nothing(cloud, apply, store):
    sections = {"services": [cloud.service("app", 1)], "unitConfig": {"formatVersion": "7", "version": "2.0.0"}}
    apply(**sections)
    written = os.stat(f"{store.root}/catalog.db").st_mtime_ns
    assert apply(**sections).keep == ("app:1",) and os.stat(f"{store.root}/catalog.db").st_mtime_ns == written


@pytest.mark.privileged("runc", "busybox")
@pytest.mark.parametrize("protocol", [5, 7])
def test_status_gives_the_version_that_runs(protocol, cloud, apply, cli, store, image, tmp_path):
    def update(version):
        instances = [{"serviceId": "app", "subjectId": "default", "numInstances": 2}]
        if protocol == 5:
            service = cloud.service("app", version, busybox_layer()) | {"version": f"{version}.0.0"}
            apply(services=[service], instances=instances)
        else:
            digest = store.import_image(image(busybox_layer(), tar(file(str(version)))), f"app:{version}").digest
            apply(items=[{"item": {"id": "app"}, "version": str(version), "indexDigest": digest}], instances=instances)

    def instances():
        listed = cli.json("status")["instances"]
        if protocol == 5:
            return [(each["instance"], each["aosVersion"], each["runState"]) for each in listed]
        return [
            (each["instance"], int(group["version"]), each["state"]) for group in listed for each in group["instances"]
        ]

    update(1)
    command = "run", "app", "--", "sh", "-c", "echo ready; cat"
    with cli.configure(runtimeDir=str(tmp_path / "run")).start(*command, stdin=-1, stdout=subprocess.PIPE) as process:
        assert next_line(process.stdout) == b"ready\n"
        update(2)
        assert instances() == [(0, 1, "active"), (1, 2, "inactive")]
    assert instances() == [(0, 2, "inactive"), (1, 2, "inactive")]
