"""A real PostgreSQL and a real S3 server, for a fleet."""

import itertools
import json
import os
import signal
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress

import psycopg

from tests.kit.commands import eventually, run

NEEDED = "initdb", "postgres", "weed"
# PostgreSQL does not run as root. In a user namespace it is nobody to itself, and can still read its own files.
_AS_NOBODY = ("unshare", "--map-user=65534", "--map-group=65534") * (os.geteuid() == 0)


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def _running(log_path, *command, ending=signal.SIGKILL, **options):
    with (
        open(log_path, "ab") as log,
        subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, **options) as process,
    ):
        try:
            yield process
        finally:
            process.send_signal(ending)


class Postgres:
    """It listens on a socket in the filesystem, which can be reached from any network namespace; and on `address`."""

    def __init__(self, directory, address=""):
        self._address = address
        self._directory, self._numbers, self._stack = directory, itertools.count(), ExitStack()

    def __enter__(self):
        self._sockets = tempfile.TemporaryDirectory(dir="/tmp")  # Its path must be short.
        flags = "--username=fleet", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C"
        run(*_AS_NOBODY, "initdb", *flags, self._directory / "data")
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._sockets.cleanup()

    def start(self):
        flags = "-D", self._directory / "data", "-k", self._sockets.name, "-c", f"listen_addresses={self._address}"
        self._stack.enter_context(
            _running(self._directory / "log", *_AS_NOBODY, "postgres", *flags, ending=signal.SIGINT)
        )
        eventually(self._answers, 60)

    def stop(self):
        self._stack.close()

    def new_database(self):
        """Returns its URL."""
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {(name := f'fleet{next(self._numbers)}')}")
        return self._url(name)

    def _url(self, name):
        return f"postgresql://fleet@/{name}?host={self._sockets.name}"

    def _answers(self):
        with suppress(psycopg.OperationalError), psycopg.connect(self._url("postgres")):
            return True
        return False


@contextmanager
def s3_server(directory):
    """SeaweedFS, with the bucket `fleet`. It checks signatures. Yields the environment that names it."""
    import boto3
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError, ClientError

    identity = {"name": "fleet", "credentials": [{"accessKey": "fleet", "secretKey": "sesame"}], "actions": ["Admin"]}
    (directory / "s3.json").write_text(json.dumps({"identities": [identity]}))
    names = [f"-{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
    ports = free_ports(len(names))
    flags = [f"{name}={port}" for name, port in zip(names, ports, strict=True)]
    flags += "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.volumeSizeLimitMB=256"
    flags += "-volume.max=32", "-s3", "-s3.port.iceberg=0", f"-s3.config={directory}/s3.json", f"-dir={directory}"
    url, keys = f"http://127.0.0.1:{ports[0]}", {"aws_access_key_id": "fleet", "aws_secret_access_key": "sesame"}
    once = Config(retries={"total_max_attempts": 1}, proxies={})
    client = boto3.client("s3", "us-east-1", endpoint_url=url, config=once, **keys)

    def is_ready():
        with suppress(BotoCoreError, ClientError):
            client.create_bucket(Bucket="fleet")
        with suppress(BotoCoreError, ClientError):
            return client.put_object(Bucket="fleet", Key="ready", Body=b"ready")

    with _running(directory / "log", "weed", "server", *flags, cwd=directory):
        eventually(is_ready, 90)
        usual = {"AWS_ENDPOINT_URL": url, "AWS_DEFAULT_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
        yield usual | {name.upper(): value for name, value in keys.items()}
