"""Pulling from a registry that misbehaves."""

import base64
import gzip
import itertools
import json
import os
import random
import threading
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.kit import disks
from tests.kit.commands import Cli, eventually, run
from tests.kit.snapshot import stored_files
from tests.kit.tars import file, tar

SIZE = 1_500_000
SECRET = base64.b64encode(b"fleet:hunter2").decode()


@pytest.fixture
def source(image):
    return image(*(tar(file(str(n), random.Random(n).randbytes(SIZE))) for n in range(2)))


@pytest.fixture
def faulty(source, serve, cli, tmp_path):
    """Serves the image. `fault(request, data, number)` answers for the first layer, unless it returns False."""
    cli.configure(downloader={"timeout": "700ms", "retries": 3, "retryDelay": "10ms", "maxRetryDelay": 5})
    (tmp_path / "home").mkdir()

    def start(fault=lambda *_: False, gate=lambda _: False):
        numbers = itertools.count()

        def answer(request):
            name = request.path.partition("?")[0].rpartition("/")[2]
            if gate(request) is not False:
                return
            path = source.file(source.entries[0] if name == "1" else {"digest": name})
            if not path.is_file():
                request.reply(404)
            elif name != source.layers[0]["digest"] or fault(request, path.read_bytes(), next(numbers)) is False:
                request.file(path.read_bytes())

        server = serve(answer)
        server.image = f"docker://{server.host}/app:1"
        (tmp_path / "home/config.json").write_text(json.dumps({"auths": {server.host: {"auth": SECRET}}}))
        return server

    return start


def stall(request, data, cut=400_000):
    request.file(data, cut=cut)
    request.server.ending.wait(60)


PASSING = {
    "drops all the way": lambda request, data, _: request.file(data, cut=100_000),
    "a stall": lambda request, data, number: number == 0 and stall(request, data),
    "5xx": lambda request, _, number: number < 3 and request.reply(500 + number * 2),
    "no answer": lambda request, _, number: number < 2 and setattr(request, "close_connection", True),
    "a reply that is too long": lambda request, data, _: request.reply(200, data + b"x", {"Content-Length": 10**12}),
}


@pytest.mark.parametrize("name", PASSING)
def test_a_passing_fault_ends_in_success_and_nothing_comes_twice(name, faulty, cli):
    server = faulty(PASSING[name])
    cli("pull", server.image)
    assert server.sent < 2 * SIZE + 10_000 and cli.json("verify") == [] and os.listdir(cli.root / "download") == []


def test_a_server_that_ignores_range_is_read_from_the_start(faulty, cli):
    server = faulty(lambda request, data, number: request.reply(200, data, cut=None if number else 500_000))
    cli("pull", server.image)
    assert cli.json("verify") == [] and server.sent > 2 * SIZE + 500_000


def test_retry_after_is_obeyed(faulty, cli):
    times = []

    def busy(request, _, number):
        times.append(time.monotonic())
        return number == 0 and request.reply(429, headers={"Retry-After": 1})

    cli("pull", faulty(busy).image)
    assert times[1] - times[0] >= 1


LASTING = {
    "wrong bytes": (lambda request, data, _: request.file(data[:-99] + bytes(99)), 4, "its digest should be"),
    "garbage": (lambda request, data, _: request.file(b"x" * len(data)), 4, "its digest should be"),
    "5xx": (lambda request, *_: request.reply(503), 1, "503 Service Unavailable; gave up after 4 tries"),
    "a long wait": (lambda request, *_: request.reply(429, headers={"Retry-After": 999}), 1, "a wait of 999 s"),
    "silence": (lambda request, data, _: stall(request, data, 0), 1, "has stopped answering"),
    "no progress": (lambda request, data, _: request.reply(200, data, cut=9), 1, "gave up"),
    "gone": (lambda request, *_: request.reply(404), 3, "404 Not Found"),
    "a loop": (lambda request, *_: request.reply(307, headers={"Location": "?key=hunter2"}), 1, "redirects more"),
    "a file": (lambda request, *_: request.reply(307, headers={"Location": "file:///absent"}), 1, "not HTTPS"),
}


@pytest.mark.parametrize("name", LASTING)
def test_a_lasting_fault_gives_one_message_and_the_next_pull_works(name, faulty, cli):
    fault, code, words = LASTING[name]
    message = cli.fails(code, "pull", faulty(fault).image)
    assert words in message and "hunter2" not in message and cli.names() == []
    assert all(path.startswith("download/") for path in stored_files(cli.root))
    cli("pull", faulty().image)


def test_a_manifest_that_is_not_the_one_asked_for_is_refused(faulty, cli, source):
    server = faulty(gate=lambda request: request.file(source.file(source.entries[0]).read_bytes()))
    assert "digest should be" in cli.fails(4, "pull", f"docker://{server.host}/app@sha256:{'0' * 64}")


def test_layers_are_fetched_at_once(faulty, cli, source):
    meeting = threading.Barrier(2, timeout=10)
    layers = [layer["digest"] for layer in source.layers]
    cli.configure(downloader={"retries": 0})
    cli("pull", faulty(gate=lambda request: request.path[-71:] in layers and meeting.wait() > 9).image)
    assert not meeting.broken


@pytest.mark.parametrize("spoiled", [False, True])
def test_a_killed_pull_fetches_only_the_rest(spoiled, faulty, cli, source):
    partials = [cli.root / f"download/ocistore-{layer['digest'][7:]}.download" for layer in source.layers]
    with cli.configure(downloader={}).start(
        "pull", faulty(lambda request, data, _: stall(request, data)).image
    ) as process:
        eventually(
            lambda: (
                all(map(os.path.exists, partials))
                and [*map(os.path.getsize, partials)] == [400_000, source.layers[1]["size"]]
            )
        )
        process.kill()
    if spoiled:
        partials[0].write_bytes(bytes(400_000))
    server = faulty()
    cli("pull", server.image)
    assert 0 < server.sent - (SIZE - 400_000) - spoiled * SIZE < 10_000 and cli.json("verify") == []


def test_partial_downloads_are_collected_in_time(faulty, cli):
    cli.fails(1, "pull", faulty(lambda request, data, _: request.reply(200, data, cut=99_000)).image)
    (cli.root / "download/another-programs").write_text("")
    assert cli.json("gc")["freed"] == 0
    run("touch", "--date=8 days ago", *(cli.root / "download").iterdir())
    assert cli.json("gc")["freed"] >= 99_000 and os.listdir(cli.root / "download") == ["another-programs"]


@pytest.mark.privileged("mkfs.ext4")
@pytest.mark.parametrize(("room", "outdated"), [(1_000_000, 6_000_000), (4_500_000, 0)])
def test_a_tight_disk_evicts_for_downloads_or_does_without_them(room, outdated, faulty, disk, image):
    partition, server = disk(24), faulty()
    cli = Cli(partition / "store")
    cli("import", image(tar(file("old", os.urandom(outdated)))), "old:1")
    cli("retire" if outdated else "pin", "old")
    disks.fill(partition, leave=room)
    cli("pull", server.image, "app:1")
    assert cli.names() == (["app:1"] if outdated else ["app:1", "old:1"]) and cli.json("verify") == []
    assert (server.sent < 2 * SIZE + 10_000) == bool(outdated)


def test_an_expired_token_is_renewed_and_no_secret_reaches_another_host(faulty, serve, cli, source):
    tokens = []

    def issue(request):
        assert request.headers["Authorization"] == f"Basic {SECRET}"
        tokens.append(f"token-{len(tokens)}")
        request.reply(200, json.dumps({"token": tokens[-1]}).encode())

    def gate(request):
        if tokens and request.headers.get("Authorization") == f"Bearer {tokens[-1]}":
            return False
        return request.reply(401, headers={"WWW-Authenticate": f'Bearer realm="http://{issuer.host}/",service="s"'})

    def redirect(request, data, number):
        if number == 0:
            tokens.append("expired")
            return request.file(data, cut=9999)
        return request.reply(307, headers={"Location": f"http://{storage.host}/blob"})

    issuer, storage = serve(issue), serve(lambda request: request.file(source.file(source.layers[0]).read_bytes()))
    result = cli.attempt("-v", "pull", faulty(redirect, gate).image)
    assert result.returncode == 0 and len(tokens) >= 3 and b"token-" not in result.stderr
    assert [(headers["Range"], headers.get("Authorization")) for _, _, headers in storage.log] == [
        ("bytes=9999-", None)
    ]


def test_another_hosts_challenge_and_an_echo_get_no_secret(faulty, serve, cli):
    other = serve(
        lambda request: request.reply(401, headers={"WWW-Authenticate": f'Bearer realm="http://{other.host}/"'})
    )
    cli.fails(
        1, "pull", faulty(lambda request, *_: request.reply(307, headers={"Location": f"http://{other.host}/"})).image
    )
    assert [headers.get("Authorization") for _, _, headers in other.log] == [None]

    def echo(request):
        if "Authorization" not in request.headers:
            return request.reply(401, headers={"WWW-Authenticate": 'Basic realm="r"'})
        return request.reply(403, json.dumps({"errors": [{"message": f"no to {SECRET}, hunter2"}]}).encode())

    assert cli.fails(1, "pull", faulty(gate=echo).image).endswith("403 Forbidden: 'no to ..., ...'\n")


@pytest.mark.parametrize(
    ("status", "challenge"),
    [
        (401, 'Bearer realm="{}",scope="repository:other:pull"'),
        (401, 'Negotiate, Basic realm="a, b", Bearer realm="{}", scope="repository:other:pull"'),
        (403, 'Bearer realm="{}",error="insufficient_scope",scope="repository:other:pull"'),
    ],
)
def test_every_challenge_is_read_and_both_scopes_are_asked_for(status, challenge, faulty, serve, cli):
    def token(request):
        scopes = sorted(parse_qs(urlsplit(request.path).query)["scope"])
        request.reply(200, json.dumps({"token": "+".join(scopes)}).encode())

    def gate(request):
        if request.headers.get("Authorization") == "Bearer repository:app:pull+repository:other:pull":
            return False
        return request.reply(status, headers={"WWW-Authenticate": challenge.format(realm)})

    realm = f"http://{serve(token).host}/token"
    assert cli("pull", faulty(gate=gate).image).startswith("Installed")


@pytest.mark.parametrize("text", ["", '{"credsStore": "missing"}'])
def test_a_public_image_needs_no_working_credentials(text, faulty, serve, cli, tmp_path):
    realm = serve(lambda request: request.reply(200, b'{"token": "anonymous"}')).host
    challenge = {"WWW-Authenticate": f'Bearer realm="http://{realm}"'}
    server = faulty(gate=lambda request: "Authorization" not in request.headers and request.reply(401, b"", challenge))
    (tmp_path / "home/config.json").write_text(text)
    result = cli.attempt("pull", server.image)
    assert result.returncode == 0 and b"going on without it" in result.stderr


def test_a_registrys_own_words_are_shown(faulty, cli):
    body = json.dumps({"errors": [{"message": "pull rate limit reached"}]}).encode()
    headers = {"Warning": '299 - "this registry is moving"', "Retry-After": 3600}
    said = cli.attempt("pull", faulty(lambda request, *_: request.reply(429, body, headers)).image).stderr.decode()
    assert "pull rate limit reached" in said and said.count("this registry is moving") == 1


def test_a_manifest_that_is_compressed_unasked_is_decoded(faulty, cli, source):
    packed = gzip.compress(source.file(source.entries[0]).read_bytes())
    encoding = {"Content-Encoding": "gzip"}
    server = faulty(gate=lambda request: request.path.endswith("/manifests/1") and request.reply(200, packed, encoding))
    assert cli.json("pull", server.image)["digest"] == source.entries[0]["digest"]
