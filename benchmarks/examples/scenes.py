"""What a reader has before each page's examples, and what must come of them."""

import gzip
import json
import os
import re
import shutil
import sys
from pathlib import Path

import boto3
import psycopg

from benchmarks import images
from tests.kit import backends, keys
from tests.kit.agents import SERVE
from tests.kit.bundles import LAYER, Project
from tests.kit.commands import eventually, run
from tests.kit.firmware import squash, write_tree
from tests.kit.fleets import archive
from tests.kit.images import Layout, busybox_layer
from tests.kit.objects import make_format_1
from tests.kit.tars import file, tar

ECHO, SERVER = {"Entrypoint": ["echo"], "Cmd": ["hello"]}, {"Cmd": ["sh", "-c", SERVE]}
SCENES = {}


def scene(play):
    return SCENES.setdefault(play.__name__, play)


def app(path, version, process=ECHO, **item_config):
    """A layout with the tags 1 and `version`."""
    layers, layout = (busybox_layer(), tar(file("version", version))), Layout(path)
    manifest = layout.manifest(*layers, config={"config": process}, item_config=item_config or None)
    return layout.tag(manifest, version)


def put_into_registry(layout, reference):
    run("skopeo", "--insecure-policy", "copy", "--quiet", f"oci:{layout}", f"docker://{reference}")


def shows(words, *command):
    eventually(lambda: words in run(*command), 180)


@scene
def running(reader):
    put_into_registry(images.os_image("new"), "docker.io/library/debian:12")
    reader.open("README.md")
    reader.run("ocistore pull", "ocistore run", says="\n12.")
    reader.run("ocistore mount", "ls", says="usr")

    reader.open("runtimes.md")
    run("ocistore", "import", app("app", "1.0"), "app:1.0")
    reader.run("ocistore run app", says="hello")
    reader.run("ocistore run debian", says="Python 3")
    reader.run("ocistore run app", says="--port 7")
    reader.run("ocistore prepare", "runc run", "ocistore release", says="hello")
    reader.run("podman run", says="12.")

    reader.open("containerd.md")
    reader.save("proxy_plugins", "/etc/containerd/config.toml")
    reader.run("ocistore install-units", says="ocistore-containerd.service")
    reader.daemon("ocistore containerd serve", says="serving")
    reader.daemon("containerd", says="successfully booted")
    reader.run("ocistore containerd add", "ctr run", "ctr images rm", says="\n12.")
    reader.save("additionalimagestores", "/etc/containers/storage.conf")
    reader.run("podman images", says="localhost/debian")
    reader.run("podman run", says="12.")

    reader.open("runtimes.md")
    run("ocistore", "prepare", "debian:12", "/run/app")
    reader.run("ctr run", says="12.")

    reader.open("python-api.md")
    run("skopeo", "--insecure-policy", "copy", f"oci:{images.os_image('new')}", "oci:debian:12")
    run("ocistore", "release", "/run/app")
    assert "6 debian:12 is held" in run(sys.executable, reader.save("import ocistore", "example.py"))

    reader.open("install.md")
    os.makedirs("/etc/bash_completion.d", exist_ok=True)
    reader.run("sudo ocistore install-units", "ocistore completion", says="complete", **{"sudo ": ""})


@scene
def transferring(reader):
    make_format_1("/var/aos/store")
    for version in ("1.0", "1.1"):
        run("ocistore", "import", app(f"app-{version}", version), f"app:{version}")
    reader.open("space.md")
    reader.run("ocistore upgrade", says="from format 1 to 2")

    reader.open("deltas.md")
    for name in ("rootfs", "increment"):
        squash(write_tree(Path(name), {name: "content"}))
    Path("boot.img.gz").write_bytes(gzip.compress(bytes(100_000)))
    reader.run(*["ocistore import"] * 3, "ocistore export")
    assert "/rootfs\n" in run("unsquashfs", "-l", "flash.img")
    reader.run("ocistore diff", "ocistore delta", says="M /version")
    run("ocistore", "rm", "app:1.1")
    reader.run("ocistore import", says="app:1.1")

    reader.open("registries.md")
    put_into_registry("app-1.0", "docker.io/library/alpine:3")
    Path("token").write_text("sesame")
    reader.run("ocistore pull", says="alpine:3")
    reader.run("ocistore login", "ocistore push", "ocistore logout", "ocistore export")
    reader.save("mirror", "/etc/containers/registries.conf")
    reader.open("registries.md")
    reader.run("ocistore pull", says="cache.example.com")

    reader.open("signatures.md")
    os.environ["COSIGN_PASSWORD"] = "sesame"
    reader.run("cosign", "ocistore push", "ocistore pull", "ocistore inspect", says="Signed by")
    run("ocistore", "pull", "docker://ghcr.io/me/app:1.0", "--policy", reader.save("sigstoreSigned", "policy.json"))
    shutil.copytree("app-1.0", "app")
    run("openssl", "pkey", "-in", keys.identity(Path(), "unit").key, "-pubout", "-out", "unit.pub")
    reader.run("skopeo", "ocistore pull", says="ghcr.io/me/app:1.0")


@scene
def configuring(reader):
    reader.open("settings.md")
    resources = reader.save("gpu", "/etc/aos/resources.cfg")  # This machine has no GPU.
    resources.write_text(resources.read_text().replace("/dev/dri", "/dev/net").replace("/usr/lib/gpu", "/usr/lib/ssl"))
    runtimes = reader.save("xrun", "runtimes.json")
    os.environ["OCISTORE_ROOT"] = "/var/aos/store"
    run("ocistore", "import", app("app", "1.0"), "app:1.0")
    quietly("ocistore", "--config", runtimes, "ls")
    quietly("ocistore", "--config", reader.save("workingDir", "settings.json"), "ls")
    Path("/etc/aos/ocistore.json").write_text('{"nodeType": "main"}')
    quietly("ocistore", "unit-config", "set", reader.save("formatVersion", "unit.json"))
    run("ocistore", "import", app("viewer", "1", {"Cmd": ["env"]}, resources=["gpu"]), "viewer:1")
    assert "GPU=1" in run("ocistore", "run", "viewer")

    reader.open("network.md")
    item_config = json.loads(reader.save("allowedConnections", "item.json").read_text())
    quietly("ocistore", "import", app("nginx", "1", SERVER, **item_config), "nginx:1")
    reader.save("ports", "/etc/aos/resources.cfg")
    end = reader.start("ocistore run nginx", says="serving")
    shows("1", "curl", "--silent", "--retry", "5", "--retry-all-errors", "http://10.87.0.1:8080/version")
    reader.run("ocistore run app", says="hello")
    end()

    reader.open("components.md")
    quietly("ocistore", "--config", reader.save("componentHandlers", "handlers.json"), "ls")
    Path("environment").write_bytes(bytes(8192))
    Path("/etc/fw_env.config").write_text(f"{Path.cwd()}/environment 0 0x2000\n")
    Path("/etc/u-boot-initial-env").write_text("root=a\n")
    switch = "sh", reader.save("fw_setenv", "boot-from"), "b"
    assert run(*switch, "try") + run("fw_printenv") == "root=a\ntry_root=b\n"
    assert run(*switch, "keep") + run("fw_printenv") == "root=b\n"


def quietly(*command):
    """It must succeed, with no warning."""
    assert run("sh", "-c", '"$@" 2>&1 >/dev/null', "sh", *command) == ""


@scene
def updating(reader):
    app("app", "1.0.0", SERVER), app("app-next", "1.1.0", SERVER)
    reader.open("publishing.md")
    reader.run("new=")
    reader.run(*["$new"] * 3, **{"$new": "openssl req -x509 -newkey rsa:3072 -nodes"})
    for version in ("1.0.0", "1.1.0"):
        reader.run(*["ocistore --root builder"] * 2, *["ocistore --root unit"] * 2, says=version)

    reader.open("aos.md")
    shutil.copytree("www", ".", dirs_exist_ok=True)
    shutil.copy("unit-1.key", "unit.key")
    reader.run("ocistore apply", "ocistore status", says="installed")
    developer = keys.identity(Path.cwd(), "developer", extensions=["subjectAltName=URI:urn:aos:domain:localhost"])
    export = "openssl", "pkcs12", "-export", "-passout", "pass:", "-out", "developer.p12"
    run(*export, "-inkey", developer.key, "-in", developer.cert)
    shutil.copy(Project(Path.cwd(), Path.cwd() / "developer.p12").sign(LAYER), ".")
    reader.run("ocistore import", says="busybox:1.35.0")

    reader.open("agent.md")
    settings = {"caCert": "ca.pem", "unitKey": "unit.key"}
    Path("settings.json").write_text(json.dumps(settings | {"healthyAfter": "1s"}))
    os.environ |= {"OCISTORE_CONFIG": "settings.json", "OCISTORE_ROOT": "device"}
    end = reader.start("ocistore agent", says="running")
    reader.run("ocistore apply")
    shows(" active", "ocistore", "ps")
    reader.run("ocistore ps", says="1.1.0")
    reader.start("ocistore logs", says="serving 1.1.0")()
    reader.run("ocistore exec", "ocistore restart", "ocistore alerts")
    end()
    run("ocistore", "agent", "--stop-instances")
    os.environ["OCISTORE_ROOT"] = "follower"
    end = reader.start("ocistore agent --follow", says="app")
    shows(" active", "ocistore", "ps")
    end()
    run("ocistore", "agent", "--stop-instances")


@scene
def shipping(reader):
    run(
        "ocistore", "--root", "builder", "import", app("app", "1.1.0", SERVER, quotas={"stateLimit": 1000}), "app:1.1.0"
    )
    run("ocistore", "--root", "builder", "push", "app:1.1.0", "docker://ghcr.io/me/app")
    Path("settings.json").write_text('{"healthyAfter": "1s"}')
    os.environ["OCISTORE_CONFIG"] = "settings.json"
    reader.open("fleet.md")
    end_server = reader.start("ocistore fleet serve", says="serving")
    token = re.search(r"--token (\S+)", reader.run("ocistore fleet token"))[1]
    Path("/etc/machine-id").write_text("van-17\n")
    end_agent = reader.start("ocistore enrol", says="van-17", TOKEN=token)
    shows("online", "ocistore", "fleet", "units")
    reader.run("ocistore fleet upload", "ocistore fleet approve")
    reader.run("ocistore fleet roll-out", says="SUCCESS")
    reader.run("ocistore fleet login", says="https://fleet.example.com:10000/")
    reader.run("ocistore fleet units", says="1.1.0")
    reader.run("ocistore fleet logs", says="serving 1.1.0")
    run("ocistore", "exec", "app", "--", "sh", "-c", "echo kept > /state.dat")
    reader.run("ocistore fleet alerts", "ocistore fleet env", "ocistore fleet audit", says="uploaded")
    shows("debug", "sh", "-c", "ocistore exec app -- env; true")
    shows("kept", "ocistore", "fleet", "state", "van-17", "app")  # It is sent at the agent's next look.
    reader.run("ocistore fleet state", says="kept")

    run("ocistore", "--root", "other", "enrol", "https://fleet.example.com:10000", "--token", token, "--id", "van-18")
    run("ocistore", "fleet", "upload", archive(Path(), "navigation:1"), "navigation:1")
    Path("unit.json").write_text('{"formatVersion": "7", "version": "2.0.0", "nodes": []}')
    reader.run("ocistore fleet set", "ocistore fleet subject", "ocistore fleet unit-config")
    reader.start("ocistore fleet simulate", says="online")()
    end_agent()
    run("ocistore", "agent", "--stop-instances")

    reader.open("fleet-server.md")
    archive(Path(), "app:2").rename("app.tar")
    reader.run("ocistore fleet user add", "ocistore fleet --credential")
    for name in ("ca.pem", "admin.p12"):
        shutil.copy(f"/var/lib/ocistore-fleet/{name}", ".")
    reader.open("fleet.md")
    project = Project(Path.cwd(), Path.cwd() / "ci.p12")
    project.sign(LAYER)
    shutil.copytree(project.path, ".", dirs_exist_ok=True)
    reader.run("SSL_CERT_FILE")
    shows("busybox", "ocistore", "fleet", "bundles")

    reader.open("fleet-api.md")
    run("ocistore", "fleet", "user", "add", "prometheus", "--role", "viewer")
    reader.run("curl", "openssl", says="van-17")
    shows("ocistore_units", "curl", "--cacert", "ca.pem", "--cert", "prometheus.pem", "https://localhost:10000/metrics")

    reader.open("fleet-server.md")
    reader.run("ocistore fleet backup", "ocistore fleet restore")
    end_server()
    reader.start("ocistore fleet serve --host fleet.example.com ", says="serving")()
    run("haproxy", "-c", "-f", reader.save("leastconn", "haproxy.cfg"))
    for name in ("postgres", "s3"):
        Path(name).mkdir()
    with backends.Postgres(Path.cwd() / "postgres", "127.0.0.1"), backends.s3_server(Path.cwd() / "s3") as variables:
        os.environ |= variables
        boto3.client("s3").create_bucket(Bucket="my-bucket")
        with psycopg.connect("postgresql://fleet@db.example.com/postgres", autocommit=True) as connection:
            connection.execute("CREATE DATABASE fleet")
        reader.run("ocistore fleet backup", "ocistore fleet restore")
        for words in ("ocistore fleet serve  ", "ocistore fleet serve --host"):
            end_server = reader.start(words, says="serving")
            assert "van-17" in run("ocistore", "fleet", "units")
            end_server()
