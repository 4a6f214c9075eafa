"""What a release has promised: programs keep working, and stores keep opening."""

import re
import tarfile
from pathlib import Path

import pytest

import ocistore
from tests.kit.commands import run
from tests.kit.firmware import prose
from tests.release.surface import surface

HERE = Path(__file__).parent


def test_no_promised_name_or_flag_has_gone_and_each_new_one_is_promised():
    promised, present = set((HERE / "surface.txt").read_text().splitlines()), set(surface())
    assert promised - present == set(), "these were promised, and must stay"
    assert present - promised == set(), "add these to surface.txt, if they are meant to be kept for good"


def test_the_docs_name_every_export_and_command_and_link_only_to_pages_that_exist():
    top = HERE.parents[1]
    pages = {path: path.read_text() for path in (top / "README.md", *(top / "docs").iterdir())}
    api, commands = pages[top / "docs/python-api.md"], pages[top / "docs/commands.md"]
    code = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", api))))
    assert [name for name in ocistore.__all__ if name not in code] == []
    named = set(re.findall(r"`([a-z-]+)[ `]", commands))
    assert [line for line in surface() if re.fullmatch(r"ocistore [a-z][a-z-]+", line) and line[9:] not in named] == []
    for path, text in pages.items():
        assert all((path.parent / target).exists() for target in re.findall(r"\]\(([^)#]+)", text)), path


@pytest.fixture
def format_1(tmp_path):
    run("tar", "--no-same-owner", "-xzf", HERE / "format-1.tar.gz", "-C", tmp_path)
    with ocistore.Store(tmp_path / "store") as store:
        yield store


def files_of(store, item, tmp_path):
    with tarfile.open(store.export(item, f"tar:{tmp_path}/tree.tar").destination) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive if member.isfile()}


def test_a_store_of_format_1_opens_whole(format_1, tmp_path):
    assert {str(item): item.holds for item in format_1.items()} == {
        "app:1": (),
        "app:2": ("pinned",),
        "boot:1": (),
        "os:1": ("desired",),
        "os:2": (),
        "os:3": (),
    }
    assert format_1.verify() == [] and format_1.inspect("app:1").state == "outdated"
    assert files_of(format_1, "app:2", tmp_path) == {"again": b"hello", "app": prose(0, 2000) + b"2"}
    assert files_of(format_1, "os:2", tmp_path) == {"same": b"s", "version": b"2"}
    assert files_of(format_1, "os:3", tmp_path) == {"new": b"n", "version": b"2"}
    assert format_1.inspect("app:2").images[0].item_config == {"hostname": "edge"}
    assert [(item.name, item.state) for item in format_1.status().items] == [("os", "installed")]


def test_a_store_of_format_1_can_be_changed_and_a_delta_of_version_1_applied(format_1, tmp_path):
    format_1.remove("app:1", "os:2", "os:3")
    format_1.import_image(tmp_path / "delta")
    assert format_1.verify() == [] and files_of(format_1, "os:2", tmp_path) == {"same": b"s", "version": b"2"}
