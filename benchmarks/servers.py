"""Whether ordinary servers work: Debian's nginx, redis and postgresql, in images like the ones that people pull."""

import os
import subprocess
import time
from contextlib import contextmanager
from typing import NamedTuple

from benchmarks import images
from benchmarks.measure import ocistore, run, scratch, target
from tests.kit.tars import directory, file, tar

_NGINX = """
pid /run/nginx/pid;
error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path /var/cache/nginx/body;
    proxy_temp_path /var/cache/nginx/proxy;
    fastcgi_temp_path /var/cache/nginx/fastcgi;
    uwsgi_temp_path /var/cache/nginx/uwsgi;
    scgi_temp_path /var/cache/nginx/scgi;
    server { listen 80; location / { proxy_pass http://localhost:8080; } }
    server { listen 8080; return 200 "answered"; }
}
"""
_POSTGRES = """
export PATH=$PATH:$(echo /usr/lib/postgresql/*/bin)
if [ ! -s "$PGDATA/PG_VERSION" ]; then
    echo "${POSTGRES_PASSWORD:?}" > /tmp/password
    initdb --auth=scram-sha-256 --pwfile=/tmp/password
fi
"""


class Server(NamedTuple):
    """An image of one server, and a client that is run from the same image."""

    packages: str
    user: str
    volume: str
    start: str
    """What its entrypoint script does first."""
    cmd: list[str]
    client: str
    """It prints `answered`."""


_SERVERS = {
    "nginx": Server(
        "nginx-light,curl",
        "www-data",
        "/var/cache/nginx",
        "",
        ["nginx", "-e", "stderr", "-c", "/etc/nginx/own.conf", "-g", "daemon off;"],
        "curl -sf http://localhost/",
    ),
    "redis": Server(
        "redis-server",
        "redis",
        "/data",
        "cd /data",
        ["redis-server", "--appendonly", "yes"],
        "redis-cli set key answered > /dev/null && redis-cli save | grep -q OK && redis-cli get key",
    ),
    "postgresql": Server(
        "postgresql",
        "postgres",
        "/var/lib/postgresql/data",
        _POSTGRES,
        ["postgres"],
        "PGPASSWORD=sesame psql -h localhost -Atc \"select 'answered'\"",
    ),
}


@images.kept()
def server_image(path, name):
    server = _SERVERS[name]
    images.bootstrap(base := path.with_name("base.tar"), "new", server.packages)
    script = file("entrypoint.sh", f'#!/bin/sh\nset -e\n{server.start}\nexec "$@"\n', 0o755)
    files = [file("etc/nginx/own.conf", _NGINX)] if name == "nginx" else []
    (own := path.with_name("own.tar")).write_bytes(tar(script, directory(f"run/{name}", 0o1777), *files))
    images.write_layout(path, base, own)
    fields = [f"user={server.user}", f"volume={server.volume}", f"env=PGDATA={server.volume}"]
    fields += ["entrypoint=/entrypoint.sh", *(f"cmd={word}" for word in server.cmd)]
    run("umoci", "config", "--image", f"{path}:1", *(f"--config.{field}" for field in fields))


def servers(_rounds):
    """Debian's nginx, redis and postgresql each answer a client, on both engines, also read-only and with seccomp."""
    variants = [], ["--read-only"], ["--read-only", "--seccomp", "default"], ["--engine", "fuse"]
    with scratch() as work, _network() as network:
        for name, server in _SERVERS.items():
            run(*ocistore(work / "store", "import", server_image(name), f"{name}:1"))
            command = ocistore(work / "store", "run", name, "--network", network)
            answered = [_answers(command, flags, server.client, work / "log") for flags in variants]
            target(f"ways of {len(variants)} in which {name} answers", sum(answered), at_least=len(variants))


def _answers(command, flags, client, log):
    command = list(map(str, command))
    with open(log, "w") as output:
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        with subprocess.Popen([*command, *flags, "-e", "POSTGRES_PASSWORD=sesame"], **streams) as server:
            deadline, reply = time.monotonic() + 60, b""
            while reply != b"answered" and server.poll() is None and time.monotonic() < deadline:
                asked = [*command, "--instance", "1", "--", "sh", "-c", client]
                reply = subprocess.run(asked, stdin=subprocess.DEVNULL, capture_output=True, check=False).stdout.strip()
            server.terminate()
    if reply != b"answered" or server.returncode:
        print(f"    with {flags}, it exited {server.returncode}: {log.read_text()[-1000:]}")
    return reply == b"answered" and not server.returncode


@contextmanager
def _network():
    """A namespace that has only loopback, for a server and its client."""
    run("ip", "netns", "add", name := f"ocistore-bench-{os.getpid()}")
    try:
        run("ip", "-netns", name, "link", "set", "lo", "up")
        yield f"/run/netns/{name}"
    finally:
        run("ip", "netns", "delete", name)


BENCHMARKS = {"servers": servers}
