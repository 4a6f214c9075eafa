"""Mirrors, and the marks `insecure` and `blocked`, from podman's `registries.conf`."""

import os

import pytest

from tests.kit.commands import run
from tests.kit.tars import file, tar

pytestmark = pytest.mark.needs("docker-registry", "skopeo")


@pytest.fixture
def conf(tmp_path, monkeypatch, cli):
    cli.configure(downloader={"retries": 0})
    monkeypatch.setenv("CONTAINERS_REGISTRIES_CONF", str(tmp_path / "registries.conf"))
    return (tmp_path / "registries.conf").write_text


@pytest.fixture
def pushed(registry, image):
    """The digest of `cache/app:1`."""
    source = image(tar(file("a")))
    run("skopeo", "copy", "--dest-tls-verify=false", f"oci:{source}:1", f"docker://{registry}/cache/app:1")
    return source.entries[0]["digest"]


def test_the_first_mirror_that_has_the_image_serves_it_under_the_name_asked_for(conf, pushed, registry, serve, cli):
    origin, down = serve(lambda request: request.reply(404)), serve(lambda request: request.reply(503))
    mirrors = "".join(
        f'[[registry.mirror]]\nlocation = "{place}"\ninsecure = true\n'
        for place in (down.host, f"{registry}/empty", f"{registry}/cache")
    )
    conf(f'[[registry]]\nlocation = "{origin.host}/team"\ninsecure = true\n{mirrors}')
    name = f"{origin.host}/team/app:1"
    assert pushed in run(
        "skopeo",
        "--registries-conf",
        os.environ["CONTAINERS_REGISTRIES_CONF"],
        "inspect",
        "--no-tags",
        f"docker://{name}",
    )
    result = cli.attempt("pull", f"docker://{name}")
    assert result.stderr.count(b"is passed over") == 2 and cli.names() == [name] and not origin.log


def test_a_mirror_for_digests_is_not_asked_for_a_tag(conf, pushed, registry, serve, cli):
    origin = serve(lambda request: request.reply(404)).host
    conf(f'[[registry]]\nlocation="{origin}"\nmirror-by-digest-only=true\nmirror=[{{location="{registry}/cache"}}]')
    cli.fails(3, "pull", f"docker://{origin}/app:1")
    assert cli.json("pull", f"docker://{origin}/app@{pushed}")["digest"] == pushed


def test_a_prefix_stands_for_another_location_and_the_longest_counts(conf, pushed, registry, cli):
    rules = f'prefix="*.test"\nblocked=true\n[[registry]]\nprefix="far.test/team"\nlocation="{registry}/cache"'
    conf(f"[[registry]]\n{rules}")
    assert cli.json("pull", "docker://far.test/team/app:1")["digest"] == pushed
    assert "blocked" in cli.fails(1, "pull", "docker://far.test/teammate/app:1")


@pytest.mark.parametrize(
    "form", ['[[registry]]\nlocation = "{}"\nblocked = true', '[registries.block]\nregistries = ["{}"]']
)
def test_a_blocked_registry_is_not_spoken_to(form, conf, serve, cli, image):
    server = serve(lambda request: request.reply(200))
    conf(form.format(server.host))
    cli("import", image(tar(file("a"))), "app:1")
    for command in (["pull", f"docker://{server.host}/app"], ["push", "app", f"docker://{server.host}/app"]):
        assert "is blocked in" in cli.fails(1, *command)
    assert not server.log


def test_a_slip_is_named(conf, pushed, registry, cli):
    conf(f'[[registry]]\nlocation = "{registry}"\ninsecrue = true', "utf-8-sig")
    assert b"did you mean insecure?" in cli.attempt("pull", f"docker://{registry}/cache/app:1").stderr
    conf("[[registry]\n")
    assert "is not TOML" in cli.fails(2, "pull", f"docker://{registry}/cache/app:1")


def test_a_blocked_registrys_mirrors_are_asked_unless_they_are_blocked_too(conf, pushed, registry, serve, cli):
    barred = serve(lambda request: request.reply(200))
    mirrors = f'mirror = [{{location = "{barred.host}"}}, {{location = "{registry}/cache"}}]'
    tables = (
        f'location = "far.test"\nblocked = true\n{mirrors}',
        'location = "127.0.0.1"\nblocked = true',
        f'location = "{registry}"',
    )
    conf("".join(f"[[registry]]\n{table}\n" for table in tables))
    assert cli.json("pull", "docker://far.test/app:1")["digest"] == pushed and not barred.log


@pytest.mark.parametrize(
    "form",
    [
        '[registries.block]\nregistries = ["http://{0}"]',
        '[[registry]]\nprefix = "{0}/*"\nblocked = true',
        '[[registry]]\nlocation = "{0}"\nblocked = true\n[[registry]]\nlocation = "{0}"',
    ],
)
def test_a_block_that_would_have_no_effect_is_refused(form, conf, serve, cli):
    server = serve(lambda request: request.reply(200))
    conf(form.format(server.host))
    assert "registries.conf" in cli.fails(2, "pull", f"docker://{server.host}/app") and not server.log
