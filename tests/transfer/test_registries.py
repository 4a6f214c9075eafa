"""Pulling and pushing, with Debian's registry and skopeo."""

import base64
import json
import os
import random
import select
import shutil
import socket
import time
from urllib.parse import parse_qs, urlsplit

import pytest

import ocistore
from ocistore.spec.reference import Reference
from tests.kit import keys, servers
from tests.kit.commands import Cli, run
from tests.kit.firmware import squash, write_tree
from tests.kit.images import HOST, digest
from tests.kit.objects import replace_object
from tests.kit.tars import file, tar

pytestmark = pytest.mark.needs("docker-registry", "skopeo", "openssl")
PASSWORD = "open:sesame"
BASIC = base64.b64encode(f"fleet:{PASSWORD}".encode()).decode()
HTPASSWD = "fleet:$2b$04$gWSsriFCrY5hgs6S/mfXUOAI2WMjiCLUDeyRz.fbXA9dEknBl.JFi"
NOISE = random.Random(0).randbytes(300_000)


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    directory = tmp_path_factory.mktemp("pki")
    authority = keys.identity(directory, "ca", extensions=keys.CA)
    server = keys.identity(
        directory,
        "server",
        authority,
        ["subjectAltName=IP:127.0.0.1,DNS:registry.test", "authorityKeyIdentifier=keyid"],
    )
    client = keys.identity(directory, "client", authority)
    for name, files in {"trust": [], "mutual": [(client.cert, "client.cert"), (client.key, "client.key")]}.items():
        (directory / name).mkdir()
        for source, target in [(authority.cert, "ca.crt"), *files]:
            shutil.copy(source, directory / name / target)
    return directory, authority, server


def token_server(signer):
    """Grants whatever is asked for to the one user, in a JWT that the real registry checks."""

    def encoded(data):
        return base64.urlsafe_b64encode(data if isinstance(data, bytes) else json.dumps(data).encode()).rstrip(b"=")

    def answer(request):
        query = parse_qs(request.body.decode() or urlsplit(request.path).query)
        if request.headers.get("Authorization") != f"Basic {BASIC}" and query.get("refresh_token") != [PASSWORD]:
            return request.reply(401)
        scopes = [scope.split(":") for scope in " ".join(query.get("scope", [])).split()]
        access = [{"type": kind, "name": name, "actions": actions.split(",")} for kind, name, actions in scopes]
        claims = {"iss": "tests", "aud": "registry", "exp": int(time.time()) + 300, "access": access}
        text = encoded({"alg": "RS256", "x5c": [base64.b64encode(signer.der).decode()]}) + b"." + encoded(claims)
        signature = bytes.fromhex(
            run("openssl", "dgst", "-sha256", "-sign", signer.key, "-hex", input=text).split()[-1]
        )
        return request.reply(200, json.dumps({"access_token": (text + b"." + encoded(signature)).decode()}).encode())

    return answer


@pytest.fixture
def secured(pki, serve, tmp_path, cleanup):
    def start(kind):
        _, authority, server = pki
        settings = {"http": {"tls": {"certificate": str(server.cert), "key": str(server.key)}}}
        if kind == "mutual":
            settings["http"]["tls"]["clientcas"] = [str(authority.cert)]
        elif kind == "basic":
            (tmp_path / "htpasswd").write_text(HTPASSWD)
            settings["auth"] = {"htpasswd": {"realm": "tests", "path": str(tmp_path / "htpasswd")}}
        elif kind == "bearer":
            realm = f"https://{serve(token_server(server), server).host}/token"
            bundle = str(authority.cert)
            settings["auth"] = {
                "token": {"realm": realm, "service": "registry", "issuer": "tests", "rootcertbundle": bundle}
            }
        return cleanup.enter_context(servers.registry(tmp_path / "secured", **settings))

    return start


def write_auth(path, document):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document))
    return path


@pytest.mark.parametrize(
    ("text", "full"),
    [
        ("alpine", "docker.io/library/alpine"),
        ("team/app:1.0", "docker.io/team/app:1.0"),
        ("index.docker.io/alpine:3", "docker.io/library/alpine:3"),
        ("localhost/app", "localhost/app"),
        (f"[::1]:5000/a/b_c:1@{digest(b'')}", f"[::1]:5000/a/b_c:1@{digest(b'')}"),
    ],
)
def test_short_names_are_dockers(text, full):
    assert str(Reference.parse(text)) == full


@pytest.mark.parametrize(
    "text", ["", "Upper", "localhost/../x", "localhost/a?b", "localhost/a:", "me:hunter2@localhost/a"]
)
def test_what_is_no_reference_is_refused(text):
    with pytest.raises(ocistore.UsageError) as error:
        Reference.parse(text)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize("kind", ["tls", "mutual", "basic", "bearer"])
def test_skopeo_and_we_pull_what_the_other_pushed(kind, secured, pki, cli, image, tmp_path):
    host, certificates = secured(kind), pki[0] / ("mutual" if kind == "mutual" else "trust")
    authfile = write_auth(tmp_path / "auth.json", {"auths": {host: {"auth": BASIC}}})
    flags, source = ("--cert-dir", certificates, "--authfile", authfile), image(tar(file("a", NOISE)), tar(file("b")))
    run("skopeo", "copy", "--dest-cert-dir", *flags[1:], f"oci:{source}:1", f"docker://{host}/theirs:1")
    assert cli("pull", f"docker://{host}/theirs:1", *flags).startswith(f"Installed {host}/theirs:1")
    cli("push", f"{host}/theirs", f"docker://{host}/team/ours", *flags)
    run("skopeo", "copy", "--src-cert-dir", *flags[1:], f"docker://{host}/team/ours:1", f"oci:{tmp_path}/back:1")
    cli("import", tmp_path / "back", "back:1")
    cli("import", source, "source:1")
    assert (
        cli.json("diff", "source", "back", "--times") == cli.json("diff", "source", f"{host}/theirs", "--times") == []
    )

    lacking = {"tls": ([], "not trusted"), "mutual": (["--cert-dir", pki[0] / "trust"], "wants a client certificate")}
    flags, message = lacking.get(kind, (flags[:2], "wants credentials"))
    assert message in cli.configure(downloader={"retries": 0}).fails(1, "pull", f"docker://{host}/theirs:1", *flags)


@pytest.mark.parametrize("place", ["podman", "docker", "credHelpers", "credsStore", "identitytoken"])
def test_credentials_are_found_where_other_tools_keep_them(place, secured, store, image, tmp_path, monkeypatch):
    host, helper = secured("bearer"), tmp_path / "docker-credential-vault"
    helper.write_text(f'#!/bin/sh\n[ "$(cat)" = {host} ] && echo \'{{"Username": "fleet", "Secret": "{PASSWORD}"}}\'')
    helper.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    path, document = {
        "podman": ("containers/auth.json", {"auths": {host: {"auth": "YTpi"}, f"{host}/team": {"auth": BASIC}}}),
        "docker": ("config.json", {"auths": {f"https://{host}/v1/": {"auth": BASIC}}}),
        "credHelpers": ("config.json", {"credHelpers": {host: "vault"}}),
        "credsStore": ("config.json", {"auths": {host: {}}, "credsStore": "vault"}),
        "identitytoken": ("config.json", {"auths": {host: {"identitytoken": PASSWORD}}}),
    }[place]
    write_auth(tmp_path / "home" / path, document)
    store.import_image(image(tar(file("a"))), "app:1")
    pushed = store.export("app", f"docker://{host}/team/app", tls_verify=False)
    assert (
        store.import_image(f"docker://{host}/team/app@{pushed.digest}", "again:1", tls_verify=False).digest
        == pushed.digest
    )


def test_a_proxy_is_used_and_plain_http_needs_consent(secured, registry, pki, serve, cli, image):
    def tunnel(request):
        if request.command != "CONNECT":
            request.path = urlsplit(request.path)._replace(scheme="", netloc="").geturl()
            return request.reply(*request.relayed(registry))
        with socket.create_connection(("127.0.0.1", int(request.path.rpartition(":")[2]))) as upstream:
            request.reply(200, cut=0)
            ends = {request.connection: upstream, upstream: request.connection}
            while data := (ready := select.select(list(ends), [], [])[0][0]).recv(65536):
                ends[ready].sendall(data)
        return None

    proxy = serve(tunnel)
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"HTTPS_PROXY": f"http://{proxy.host}", "HTTP_PROXY": f"http://{proxy.host}"}
    secure, plain = (f"docker://registry.test:{host.partition(':')[2]}/app" for host in (secured("tls"), registry))
    cli.configure(downloader={"retries": 0})("import", image(tar(file("a"))), "app:1")
    cli("push", "app", secure, "--cert-dir", pki[0] / "trust", env=environment)
    assert "does not speak TLS" in cli.fails(1, "push", "app", plain, env=environment)
    assert {method for method, _, _ in proxy.log} == {"CONNECT"}
    cli("push", "app", plain, "--tls-verify=false", env=environment)
    assert "PUT" in {method for method, _, _ in proxy.log}


def test_all_platforms_and_the_item_config_outlive_the_registrys_gc(registry, store, layout, tmp_path):
    images = (layout.for_platform(name, item_config={"hostname": name}) for name in (f"linux/{HOST}", "linux/riscv64"))
    store.import_image(layout.tag(layout.index(*images)), "app:1", all_platforms=True, keep_blobs=True)
    assert store.export("app", f"docker://{registry}/app").digest == layout.entries[0]["digest"]
    run("docker-registry", "garbage-collect", tmp_path / "registry/config.yml", env={"PATH": os.environ["PATH"]})
    with ocistore.Store(tmp_path / "other") as other:
        other.import_image(f"docker://{registry}/app:1", "app:1", platform="riscv64")
        assert other.inspect("app").images[0].item_config == {"hostname": "linux/riscv64"}
        with pytest.raises(ocistore.NotFoundError, match="has no 2 in app"):
            other.import_image(f"docker://{registry}/app:2")


def with_referrers_api(registry):
    """Debian's registry has none."""
    referrers = {}

    def answer(request):
        if "/referrers/" in request.path:
            listed = referrers.get(urlsplit(request.path).path.rpartition("/")[2], [])
            return request.reply(200, json.dumps({"manifests": listed}).encode())
        status, body, headers = request.relayed(registry)
        if "/manifests/" in request.path and b'"subject"' in request.body:
            manifest = json.loads(request.body)
            entry = {key: manifest[key] for key in ("mediaType", "artifactType", "annotations")}
            headers["OCI-Subject"] = manifest["subject"]["digest"]
            referrers[headers["OCI-Subject"]] = [entry | {"digest": digest(request.body), "size": len(request.body)}]
        return request.reply(status, body, headers)

    return answer


@pytest.fixture
def versions(cli, image):
    for version, content in (("1", NOISE), ("2", NOISE[:999] + b"changed" + NOISE[999:])):
        cli("import", image(tar(file("base", NOISE[::-1])), tar(file("app", content))), f"app:{version}")


@pytest.mark.parametrize("api", [False, True])
@pytest.mark.usefixtures("versions")
def test_a_pull_takes_the_delta_when_it_has_the_base(api, registry, serve, cli, tmp_path):
    front = serve(with_referrers_api(registry) if api else lambda request: request.reply(*request.relayed(registry)))
    name, unit = f"docker://{front.host}/app", Cli(tmp_path / "unit")
    cli("push", "app:1", name)
    pushed = cli.json("push", "app:2", name, "--delta-from", "app:1")
    unit("pull", f"{name}:1", "app:1")
    front.sent = 0
    assert unit.json("pull", f"{name}:2", "app:2")["digest"] == pushed["digest"]
    assert front.sent < 10_000 and unit.json("verify") == [] and os.listdir(unit.root / "download") == []
    assert len(json.loads(run("skopeo", "list-tags", "--tls-verify=false", name))["Tags"]) == (2 if api else 3)
    run("skopeo", "copy", "--src-tls-verify=false", f"{name}:2", f"dir:{tmp_path}/ordinary")


@pytest.mark.parametrize("fault", ["damaged delta", "missing delta", "damaged base"])
@pytest.mark.usefixtures("versions")
def test_a_pull_falls_back_to_the_missing_layers(fault, registry, serve, cli, tmp_path):
    def answer(request):
        status, body, headers = request.relayed(registry)
        if body.startswith(b"ocistore-delta") and fault != "damaged base":
            return request.reply(404) if fault == "missing delta" else request.reply(200, body[:-9] + bytes(9))
        return request.reply(status, body, headers)

    cli("push", "app:2", f"docker://{registry}/app", "--delta-from", "app:1")
    cli("rm", "app:2")
    if fault == "damaged base":
        replace_object(cli.root, NOISE, NOISE[::-1])
    front = serve(answer)
    assert b"fetching the layers" in cli.attempt("pull", f"docker://{front.host}/app:2", "app:2").stderr
    assert 300_000 < front.sent < 320_000 and cli.json("verify", "app:2") == []


@pytest.mark.usefixtures("versions")
def test_a_delta_that_the_link_cut_is_resumed(registry, serve, cli):
    def answer(request):
        status, body, headers = request.relayed(registry)
        if "Range" in request.headers:
            return request.reply(*((503,) if is_down else (status, body, headers)))
        return request.reply(status, body, headers, cut=500 if body.startswith(b"ocistore-delta") else None)

    cli("push", "app:2", f"docker://{registry}/app", "--delta-from", "app:1")
    cli.configure(downloader={"retries": 1, "retryDelay": 0})("rm", "app:2")
    front, is_down = serve(answer), True
    assert "503" in cli.fails(1, "pull", f"docker://{front.host}/app:2", "app:2")
    is_down = False
    cli("pull", f"docker://{front.host}/app:2", "app:2")
    assert front.sent < 15_000 and front.log[-1][2]["Range"] == "bytes=500-"


@pytest.mark.needs("mksquashfs")
def test_a_components_delta_is_taken_by_tag_and_not_by_digest(registry, serve, store, tmp_path):
    for version in "12":
        store.import_image(squash(write_tree(tmp_path / version, {"a": NOISE + version.encode()})), f"os:{version}")
    pushed = store.export("os:2", f"docker://{registry}/os", delta_from=["os:1"])
    front = serve(lambda request: request.reply(*request.relayed(registry)))
    store.remove("os:2")
    for _ in range(2):
        store.import_image(f"docker://{front.host}/os:2", "os:2")
    assert front.sent < 10_000
    store.import_image(f"docker://{front.host}/os@{pushed.digest}", "pinned:2")
    assert front.sent > 300_000 and store.diff("os:2", "pinned:2", times=True) == []


@pytest.mark.parametrize("kind", ["basic", "bearer"])
def test_skopeo_and_we_use_each_others_login_and_logout(kind, secured, cli, image, monkeypatch):
    monkeypatch.delenv("DOCKER_CONFIG")  # Or skopeo would write to Docker's file.
    host, insecure = secured(kind), "--tls-verify=false"
    login = "login", host, insecure, "-u", "fleet", "--password-stdin"
    cli("import", image(tar(file("a"))), "app:1")
    assert "refuses this name and password" in cli.fails(1, *login, input=b"wrong")
    kept = cli.json(*login, input=f"{PASSWORD}\n".encode())["keptIn"]
    assert os.stat(kept).st_mode & 0o777 == 0o600 and run("skopeo", "login", "--get-login", host) == "fleet\n"
    cli("push", "app", f"docker://{host}/app", insecure)
    cli("logout", host)
    assert "ocistore login" in cli.fails(1, "pull", f"docker://{host}/app:1", insecure)
    run("skopeo", *login, input=PASSWORD.encode())
    cli("pull", f"docker://{host}/app:1", insecure)
    cli("logout", "--all")
    assert "not logged in" in cli.fails(3, "logout", host)


@pytest.mark.parametrize("case", ["the exact key", "a helper before auths", "no helper for the host", "a lost helper"])
def test_stale_credentials_lose_to_the_right_ones(case, secured, cli, image, tmp_path, monkeypatch):
    host, good, stale = secured("basic"), {"auth": BASIC}, {"auth": "YTpi"}
    for name, secret in (("good", PASSWORD), ("stale", "old")):
        (helper := tmp_path / f"docker-credential-{name}").touch(0o755)
        helper.write_text(f"#!/bin/sh\necho '{json.dumps({'Username': 'fleet', 'Secret': secret})}'")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    document = {
        "the exact key": {"auths": {host: good, f"https://{host}/v1/": stale}},
        "a helper before auths": {"auths": {host: stale}, "credsStore": "good"},
        "no helper for the host": {"auths": {host: good}, "credsStore": "stale", "credHelpers": {host: ""}},
        "a lost helper": {"auths": {host: good}, "credsStore": "lost"},
    }[case]
    write_auth(tmp_path / "home/config.json", document)
    cli("import", image(tar(file("a"))), "app:1")
    result = cli.attempt("push", "app", f"docker://{host}/app", "--tls-verify=false")
    assert result.returncode == 0 and (b"is not installed" in result.stderr) == (case == "a lost helper")


def test_a_registry_that_is_marked_insecure_needs_no_trusted_certificate(secured, cli, image, tmp_path):
    host = secured("tls")
    cli("import", image(tar(file("a"))), "app:1")
    assert "not trusted" in cli.fails(1, "push", "app", f"docker://{host}/app")
    (drop_ins := tmp_path / "home/.config/containers/registries.conf.d").mkdir(parents=True)
    (drop_ins / "own.conf").write_text(f'[[registry]]\nlocation = "{host}"\ninsecure = true')
    assert host in cli("push", "app", f"docker://{host}/app")


@pytest.mark.parametrize("trusted", ["ca", "intermediate"])
def test_a_plain_openssl_ca_is_trusted_on_every_python(trusted, serve, cli, tmp_path):
    plain = ["basicConstraints=critical,CA:TRUE"]
    issuer = keys.identity(tmp_path, "ca", extensions=plain)
    issuer = issuer if trusted == "ca" else keys.identity(tmp_path, trusted, issuer, plain)
    identity = keys.identity(tmp_path, "server", issuer, ["subjectAltName=IP:127.0.0.1"])
    (tmp_path / "trust").mkdir()
    shutil.copy(issuer.cert, tmp_path / "trust/ca.crt")
    host = serve(lambda request: request.reply(404), identity).host
    assert "has no latest" in cli.fails(3, "pull", f"docker://{host}/app", "--cert-dir", tmp_path / "trust")


def test_logging_out_of_an_empty_name_is_not_logging_out_of_all(store):
    with pytest.raises(ocistore.UsageError):
        store.logout("")
