"""Which proxy a request takes, by Go's rules."""

import os

import httpx
import pytest

from ocistore.registry.proxies import proxy_for
from tests.kit.servers import serving


@pytest.fixture(autouse=True)
def _no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("exempt", "host", "is_direct"),
    [
        ("10.0.0.0/8", "10.1.2.3", True),
        ("10.0.0.0/8", "192.0.2.1", False),
        ("fd00::/8", "[fd00::1]", True),
        ("[fd00::1]:5000", "[fd00::1]:5000", True),
        ("a.test, Example.test", "sub.example.test", True),
        ("example.test", "badexample.test", False),
        (".example.test", "example.test", False),
        ("*.example.test", "sub.example.test", True),
        ("example.test:5000", "example.test", False),
        ("example.test:443", "example.test", True),
        ("*", "example.test", True),
        ("/,::,[", "example.test", False),
        ("", "localhost", True),
    ],
)
def test_no_proxy(exempt, host, is_direct, monkeypatch):
    monkeypatch.setenv("all_proxy", "socks5://proxy.test:1080")
    monkeypatch.setenv("NO_PROXY", exempt)
    assert proxy_for(httpx.URL(f"https://{host}/")) == (None if is_direct else "socks5://proxy.test:1080")


@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_a_proxy_that_fails_is_named_without_its_password(scheme, cli, monkeypatch):
    with serving(lambda _: None) as gone:
        monkeypatch.setenv("HTTPS_PROXY", f"{scheme}://me:hunter2@{gone.host}")
    message = cli.configure(downloader={"retries": 0}).fails(1, "pull", "docker://registry.test/app")
    assert f"the proxy {gone.host}" in message and "hunter2" not in message


@pytest.mark.needs("docker-registry")
def test_plain_http_is_tried_where_a_proxy_refuses_to_tunnel(cli, serve, registry, image, monkeypatch):
    def answer(request):
        request.path = "/" + request.path.split("/", 3)[-1]
        request.reply(*((403,) if request.command == "CONNECT" else request.relayed(registry)))

    monkeypatch.setenv("ALL_PROXY", serve(answer).host)
    monkeypatch.setenv("NO_PROXY", "fd00::/8")
    cli("import", image(), "app:1")
    cli("push", "app", "docker://registry.test/app", "--tls-verify=false")
    assert cli.json("pull", f"docker://{registry}/app:1")["version"] == "1"
