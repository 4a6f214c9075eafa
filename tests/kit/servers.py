"""Servers on loopback: Debian's registry, and small ones of our own that can misbehave."""

import http.client
import itertools
import json
import os
import re
import select
import socket
import socketserver
import ssl
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.kit.commands import eventually


@contextmanager
def registry(directory, **settings):
    """Yields its host and port. Its configuration is `directory/config.yml`."""
    directory.mkdir(parents=True, exist_ok=True)
    config = {"version": "0.1", "storage": {"filesystem": {"rootdirectory": str(directory / "data")}}} | settings
    config["http"] = {"addr": "127.0.0.1:0", "relativeurls": True} | config.get("http", {})
    (directory / "config.yml").write_text(json.dumps(config))
    with (
        open(directory / "log", "w") as log,
        subprocess.Popen(
            ["docker-registry", "serve", directory / "config.yml"], stdout=log, stderr=log, env=_quiet()
        ) as process,
    ):
        try:
            yield eventually(lambda: re.search(r"listening on (127.0.0.1:\d+)", (directory / "log").read_text()))[1]
        finally:
            process.terminate()


def _quiet():
    """It takes REGISTRY_* variables for settings, and newer ones would send traces to a collector."""
    return {"PATH": os.environ["PATH"], "OTEL_TRACES_EXPORTER": "none"}


class Request(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError):  # The client has gone.
            if self.rfile.peek(1)[:1] == b"\x16":  # It tries TLS first.
                self.wfile.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            else:
                super().handle()

    def _answer(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.log.append((self.command, self.path, dict(self.headers)))
        self.server.answer(self)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_CONNECT = _answer

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", headers=None, *, cut=None):
        """With `cut`, only that many bytes are sent, and the connection ends when the handler does."""
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.server.sent += len(body[:cut])
        self.wfile.write(body[:cut])
        self.close_connection |= cut is not None

    def relayed(self, host):
        """What another server answers to this request."""
        with closing(http.client.HTTPConnection(host)) as upstream:
            headers = {name: ", ".join(self.headers.get_all(name)) for name in self.headers}
            upstream.request(self.command, self.path, self.body, headers)
            response = upstream.getresponse()
            return response.status, response.read(), dict(response.headers)

    def file(self, data, **options):
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        headers = {"Content-Range": f"bytes {start}-{len(data) - 1}/{len(data)}"} if start else {}
        self.reply(206 if start else 200, data[start:], headers, **options)


@contextmanager
def serving(answer, identity=None, address=("127.0.0.1", 0)):
    """`answer` takes a Request. The server has `host`, `log`, `sent`, and `ending`, which a stall can wait for."""
    with ThreadingHTTPServer(address, Request) as server:
        if identity:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(identity.cert, identity.key)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.answer, server.log, server.sent, server.ending = answer, [], 0, threading.Event()
        server.host = f"{address[0]}:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.ending.set()
            server.shutdown()


def tunnel(request):
    """Answers as a proxy that leads every CONNECT to that port on loopback."""
    with socket.create_connection(("127.0.0.1", int(request.path.rpartition(":")[2]))) as upstream:
        request.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        request.close_connection = True
        _relay(request.connection, upstream)


@contextmanager
def balancer(port, servers):
    """A load balancer that passes TCP through, to the ports of `servers` in turn. It passes over one that refuses."""
    turns = itertools.cycle(servers)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            first = next(turns)
            for each in (first, *servers):
                with suppress(OSError), socket.create_connection(("127.0.0.1", each)) as upstream:
                    return _relay(self.request, upstream)
            return None

    with socketserver.ThreadingTCPServer(("127.0.0.1", port), Relay) as server:
        server.daemon_threads = True
        server.socket.listen(1000)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def _relay(one, other):
    ends = {one: other, other: one}
    with suppress(OSError):
        while (ready := select.select(list(ends), [], [], 120)[0]) and (data := ready[0].recv(65536)):
            ends[ready[0]].sendall(data)


@contextmanager
def dropping_link(host, every):
    """A relay to `host` that ends a connection after `every` further bytes of requests. It has `host` and `sent`."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", int(host.partition(":")[2]))) as upstream:
                ends = {self.request: upstream, upstream: self.request}
                while (ready := select.select(list(ends), [], [], 60)[0]) and (data := ready[0].recv(65536)):
                    if ready[0] is self.request:
                        before, link.sent = link.sent, link.sent + len(data)
                        if before // every != link.sent // every:
                            return
                    ends[ready[0]].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as link:
        link.host, link.sent, link.daemon_threads = f"127.0.0.1:{link.server_address[1]}", 0, True
        threading.Thread(target=link.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield link
        finally:
            link.shutdown()
