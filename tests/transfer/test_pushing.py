"""Pushing over links and to registries that misbehave."""

import json
import os
import random
import time

import pytest

from tests.kit import servers
from tests.kit.commands import run
from tests.kit.tars import file, tar

pytestmark = pytest.mark.needs("docker-registry", "skopeo")
MIB = 1 << 20


@pytest.fixture
def install(cli, image):
    cli.configure(downloader={"timeout": "1s", "retries": 5, "retryDelay": "10ms"})
    return lambda size: cli("import", image(tar(file("a", random.Random(0).randbytes(size)))), "app:1")


def arrived(registry, tmp_path):
    return run("skopeo", "copy", "--src-tls-verify=false", f"docker://{registry}/app:1", f"oci:{tmp_path}/back:1")


def test_a_push_gets_through_a_link_that_drops_every_2_mib(install, cli, registry, tmp_path):
    install(7 * MIB)
    with servers.dropping_link(registry, 2 * MIB) as link:
        cli("push", "app", f"docker://{link.host}/app")
    assert arrived(registry, tmp_path) and link.sent < 3 * 7 * MIB


def test_a_registry_that_is_slow_to_commit_is_waited_for(install, cli, registry, serve, tmp_path):
    def slow(request):
        time.sleep(1.5 if "digest=" in request.path and not request.body else 0)
        request.reply(*request.relayed(registry))

    install(MIB)
    server = serve(slow)
    cli("push", "app", f"docker://{server.host}/app")
    assert arrived(registry, tmp_path) and [method for method, _, _ in server.log].count("PATCH") == 1


def test_an_upload_that_is_given_up_is_deleted(install, cli, registry, serve, tmp_path):
    install(MIB)
    server = serve(
        lambda request: request.reply(*((503,) if request.command == "PATCH" else request.relayed(registry)))
    )
    assert "503" in cli.attempt("push", "app", f"docker://{server.host}/app").stderr.decode()
    assert not list(tmp_path.glob("registry/data/**/_uploads/*/data"))


def test_a_303_after_a_put_is_followed_with_a_get(install, cli, registry, serve, tmp_path):
    def redirecting(request):
        status, body, headers = request.relayed(registry)
        request.reply(*((303, b"", {"Location": "/v2/"}) if request.command == "PUT" else (status, body, headers)))

    install(100)
    server = serve(redirecting)
    cli("push", "app", f"docker://{server.host}/app")
    assert arrived(registry, tmp_path) and ("PUT", "/v2/") not in [entry[:2] for entry in server.log]


def test_a_front_that_passes_no_patch_gets_each_blob_in_one_request(store, image, registry, serve):
    front = serve(lambda it: it.reply(405) if it.command == "PATCH" else it.reply(*it.relayed(registry)))
    item = store.import_image(image(tar(file("a", os.urandom(200_000)))), "app:1", keep_blobs=True)
    store.export(item, f"docker://{front.host}/app")
    assert (
        json.loads(run("skopeo", "inspect", "--tls-verify=false", f"docker://{registry}/app:1"))["Digest"]
        == item.digest
    )
