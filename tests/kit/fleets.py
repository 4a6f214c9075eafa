"""A real fleet server, with its commands and a plain HTTP client for its API."""

import json
import os
import shutil
import signal
import sqlite3
import ssl
import subprocess
import sys
import tarfile
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import psycopg
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, pkcs12

from ocistore.fleet.client.session import PersonsContext
from ocistore.fleet.directory import FleetDirectory
from ocistore.fleet.fleet import open_blobs
from tests.kit.agents import SERVE
from tests.kit.commands import Cli, eventually
from tests.kit.images import Layout, busybox_layer
from tests.kit.tars import file, tar

QUICK = {"healthy_for": 0, "timeout": 120}
NOW = "2000-01-01T00:00:00Z"


def pem_of(key, *certificates):
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()) + b"".join(
        each.public_bytes(Encoding.PEM) for each in certificates
    )


def archive(directory, item, script=SERVE, *layers, base=False, platforms=None, **item_config):
    """An OCI archive of a service. It can run only with the `base`."""
    layout = Layout(directory / f"layout-{os.urandom(4).hex()}")
    layers = [*([busybox_layer()] if base else ()), *layers, tar(file("version", item))]
    options = {"codec": "", "config": {"config": {"Cmd": ["sh", "-c", script]}}, "item_config": item_config}
    if platforms:
        layout.tag(layout.index(*(layout.for_platform(each, *layers, tar(file("for", each))) for each in platforms)))
    else:
        layout.tag(layout.manifest(*layers, **options))
    with tarfile.open(path := layout.path.with_suffix(".tar"), "w") as packed:
        packed.add(layout.path, ".")
    return path


class FleetCli(Cli):
    def command(self, *arguments):
        return list(map(str, [sys.executable, "-m", "ocistore", "fleet", "--dir", self.root, *arguments]))


class Server:
    def __init__(self, directory, keys=None, database="", blobs=""):
        """`keys` are those of another, which saves making them."""
        self.directory, self.cli, self.process = directory, FleetCli(directory), None
        self.log_file, self.ca = directory.with_suffix(".log"), directory / "ca.pem"
        self._clients, self.database, self.blobs = {}, database, blobs
        if keys:
            shutil.copytree(keys, directory / "keys")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        print(self.log, end="")
        assert "Traceback" not in self.log

    def start(self, *flags):
        """On a free port at first, and afterwards on the same."""
        is_first, starts = not (self.directory / "server.json").exists(), self.log.count("serving")
        with open(self.log_file, "ab") as log:
            listen = ("--listen", "127.0.0.1:0") if is_first and "--listen" not in flags else ()
            places = ("--database", self.database, "--blobs", self.blobs) * is_first
            self.process = subprocess.Popen(
                self.cli.command("serve", *listen, *places, *flags), stdin=subprocess.DEVNULL, stderr=log
            )
        eventually(lambda: self.process.poll() is not None or self.log.count("serving") > starts, 60)
        assert self.process.poll() is None, self.log
        return self

    def stop(self, number=signal.SIGTERM):
        self.hang_up()
        if process := self.process:
            self.process = None
            process.send_signal(number)
            try:
                assert process.wait(60) == (0 if number == signal.SIGTERM else -number)
            finally:
                process.kill()

    def hang_up(self):
        while self._clients:
            self._clients.popitem()[1].close()

    @property
    def log(self):
        return self.log_file.read_text() if self.log_file.exists() else ""

    @property
    def url(self):
        return "https://localhost:" + json.loads((self.directory / "server.json").read_text())["local"].split(":")[1]

    def query(self, statement):
        """Rows of its database, by that one's own driver."""
        connection = psycopg.connect(self.database) if self.database else sqlite3.connect(self.directory / "fleet.db")
        with closing(connection):
            return connection.execute(statement).fetchall()

    def blob_names(self):
        directory = FleetDirectory(str(self.directory))
        return [name for name, _ in open_blobs(directory, directory.last_start()).names()]

    def context(self, identity=None):
        """`identity` is a credential, or a file with a key and its chain."""
        is_person = identity and Path(identity).suffix == ".p12"
        (context := (PersonsContext if is_person else ssl.SSLContext)(ssl.PROTOCOL_TLS_CLIENT)).load_verify_locations(
            self.ca
        )
        if is_person:
            key, certificate, _ = pkcs12.load_key_and_certificates(Path(identity).read_bytes(), None)
            (identity := self.directory.with_suffix(".pem")).write_bytes(pem_of(key, certificate))
        if identity:
            context.load_cert_chain(identity)
        return context

    def request(self, method, path, body=None, *, by="admin", **options):
        identity = self.directory / "admin.p12" if by == "admin" else by
        if (key := identity and Path(identity).read_bytes()) not in self._clients:
            self._clients[key] = httpx.Client(verify=self.context(identity), trust_env=False, timeout=60)
        url = path if "://" in path else self.url + (path if path.startswith("/") else f"/api/v11/{path}")
        return self._clients[key].request(method, url, json=body, **options)

    def api(self, method, path, body=None, **options):
        response = self.request(method, path, body, **options)
        assert response.status_code == {"POST": 201, "DELETE": 204}.get(method, 200), response.text
        return response.json() if response.content else None

    def get(self, path):
        return self.api("GET", path)

    def add_user(self, name, role):
        self.cli("user", "add", name, "--role", role, "--output", path := self.directory.parent / f"{name}.p12")
        return path

    def send(self, path, **fields):
        """Upload a file, and do not wait."""
        return self.api(
            "POST", "deployment-bundles/upload/", files={"file": (path.name, path.read_bytes())}, data=fields
        )

    def built(self, bundle):
        path = f"deployment-bundles/{bundle['id']}/"
        return eventually(lambda: (found := self.get(path))["state"] in ("done", "error") and found, 90)

    def upload(self, item, *arguments, **options):
        """Returns the id of its batch."""
        bundle = self.built(self.send(archive(self.directory.parent, item, *arguments, **options), item=item))
        assert bundle["state"] == "done", bundle["build_info"]
        return bundle["verification_batch_id"]

    def assign(self, *codenames):
        """To all units."""
        if not self.get("subjects/?search=everyone")["total"]:
            self.api("POST", "subjects/", {"label": "everyone"})
            self.api("POST", "subjects/everyone/units/", {"unit_sets": ["all"]})
        self.api("POST", "subjects/everyone/services/", {"service_ids": codenames})

    def approve(self, batch_id):
        path = f"verification-batch/{batch_id}/"
        return self.api(
            "PATCH", path, [{"architecture": each, "is_approved": True} for each in self.get(path)["architectures"]]
        )

    def roll_out(self, batch_id, **rules):
        """Approve it, and start a campaign of one phase. Returns that one's id."""
        self.approve(batch_id)
        body = {
            "validation_batch_id": batch_id,
            "strategy_type": "ROLLOUT",
            "start_date": NOW,
            "stop_rules": QUICK | rules,
        }
        return self.api("POST", "campaigns/", body)["id"]

    def ship(self, item, *arguments, **options):
        batch_id = self.upload(item, *arguments, **options)
        self.assign(item.partition(":")[0])
        return self.roll_out(batch_id)

    def ended(self, campaign_id, seconds=60):
        path = f"campaigns/{campaign_id}/"
        return eventually(lambda: (found := self.get(path))["ended_at"] and found, seconds)

    def items_of(self, system_uid):
        return {each["codename"]: each for each in self.get(f"units/{system_uid}/")["items"]}

    def is_online(self, system_uid):
        return self.get(f"units/{system_uid}/")["online_status"] == "Online"

    def bytes_served(self):
        return int(self.request("GET", "/metrics").text.rpartition("ocistore_blob_bytes_total ")[2])

    @contextmanager
    def simulating(self, count, *flags, server=()):
        """Yields the file in which `fleet simulate` narrates."""
        with (
            open(path := self.directory.with_suffix(".simulation"), "w") as log,
            self.cli.start(*server, "simulate", count, *flags, stdout=log, stderr=log) as process,
        ):
            yield path
            process.terminate()
            assert process.wait(120) == 0, path.read_text()

    def enrol(self, cli, system_uid, *flags):
        """With the command that `fleet token` prints."""
        _, *words = self.api("POST", "tokens/", {})["command"].split()
        cli(*words, "--id", system_uid, *flags)
