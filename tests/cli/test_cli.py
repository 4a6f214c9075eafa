import os
import pty
import re
import shlex
import subprocess
import sys

import click
import pytest

from ocistore.cli import ocistore
from tests.kit.commands import run
from tests.kit.objects import replace_object
from tests.kit.tars import file, hard_link, tar


def test_an_item_is_imported_listed_inspected_and_removed(cli, image):
    source = image(tar(file("a", "x")), item_config={"hostname": "edge"})
    assert cli("pull", f"oci:{source}:1", "app:1.0").startswith("Installed app:1.0")
    (item,) = cli.json("ls")
    assert {key: item[key] for key in ("name", "version", "type", "digest", "size", "state", "holds")} == {
        "name": "app",
        "version": "1.0",
        "type": "service",
        "digest": source.entries[0]["digest"],
        "size": 10240,
        "state": "installed",
        "holds": [],
    }
    assert item["lastUsed"].endswith("Z")
    assert cli("ls").splitlines()[1].split()[:3] == ["app", "1.0", "service"]
    assert cli.json("inspect", "app")["images"][0]["itemConfig"] == {"hostname": "edge"}
    assert 'hostname: "edge"' in cli("inspect", "app")
    assert cli.json("rm", "app")["items"] == ["app:1.0"] and cli.names() == []


def test_each_failure_has_one_message_and_its_exit_code(cli, image, tmp_path):
    (tmp_path / "text").write_text("no image")
    assert "not an image" in cli.fails(1, "import", tmp_path / "text")
    assert "not a platform" in cli.fails(2, "import", image(), "--platform", "a/b/c/d")
    assert "does not exist" in cli.fails(3, "import", f"oci:{tmp_path}/absent:1")
    assert "no item" in cli.fails(3, "inspect", "absent")
    cli("import", image(tar(file("a", "x"))), "a:1")
    replace_object(cli.root, b"x", b"y")
    assert "import again" in cli.fails(4, "verify")


def test_an_images_text_never_reaches_the_terminal_raw(cli, image):
    evil = "\x1b]0;title\x07\n\udcff"
    assert r"\x1b]0;title\x07\n\xff" in cli.fails(1, "import", image(tar(hard_link(evil, "absent"))))
    cli("import", image(tar(file(evil, "x")), config={"config": {"\x1b[2J": ["\x9b"]}}), "a:1")
    replace_object(cli.root, b"x", b"y")
    for output in (cli("inspect", "a"), cli.attempt("verify").stdout.decode()):
        assert "x1b" in output and output.replace("\n", "").isprintable()


def test_progress_bars_are_drawn_only_on_a_terminal(cli, image):
    assert cli.attempt("import", image(tar(file("a", "1")))).stderr == b""
    primary, secondary = pty.openpty()
    with cli.start(
        "import",
        image(tar(file("a", "2"))),
        stderr=secondary,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"TERM": "xterm"},
    ):
        os.close(secondary)
        drawn = b""
        while b"layer " not in drawn:
            drawn += os.read(primary, 4096)
    os.close(primary)
    assert b"\x1b[" in drawn


@pytest.mark.parametrize("name", ocistore.list_commands(None))
def test_each_commands_help_has_an_example_that_it_would_take(name):
    command = ocistore.get_command(None, name)
    assert f"ocistore {name}" in command.help.partition("Example")[2]
    for each in commands_below(command):
        for example in re.findall(
            r"(?<!snapshotter )ocistore ([^|<>&)\n]+)", (each.help or "").partition("Example")[2]
        ):
            parse(ocistore, shlex.split(example))


def commands_below(command):
    yield command
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from commands_below(command.get_command(None, name))


def parse(command, words):
    """As far as a command line gets before anything is done."""
    while isinstance(command, click.Group):
        command, words = command.get_command(None, words[0]), words[1:]
    command.make_context("ocistore", words)


def test_listing_loads_nothing_heavy(cli):
    script = "import sys, atexit; atexit.register(lambda: print(*sys.modules)); from ocistore.cli import main; main()"
    loaded = set(run(sys.executable, "-c", script, "--root", cli.root, "ls").split())
    assert "sqlite3" in loaded and not loaded & {"trio", "pyfuse3", "cryptography", "rich", "zstandard", "httpx"}
    assert not loaded & {"hashlib", "ocistore.transfer", "ocistore.aos", "ocistore.runtime"}


def test_a_flag_in_the_wrong_place_gets_a_hint(cli):
    assert b"--root goes before the command" in cli.attempt("ls", "--root", "x").stderr
    assert b"after --" in cli.attempt("run", "app", "ls", "-l").stderr


def test_the_api_takes_its_own_items_for_names(store, image):
    assert store.pin(store.import_image(image(), "app:1"))[0].holds == ("pinned",)


@pytest.mark.parametrize("path", [(), ("fleet",)])
def test_the_help_has_each_command_under_one_heading(path, cli):
    group = ocistore.get_command(None, *path) if path else ocistore
    listed = re.findall(r"^  ([a-z][a-z-]*)  ", cli(*path, "--help"), re.MULTILINE)
    assert sorted(listed) == sorted(group.list_commands(None))
