"""What a release has promised: programs keep working, and stores keep opening."""

import re
import tarfile
from pathlib import Path

import pytest

import ocistore
from tests.kit.commands import run
from tests.kit.firmware import prose
from tests.kit.objects import plain_objects
from tests.release.make_store import LARGE
from tests.release.surface import surface

HERE = Path(__file__).parent


def test_no_promised_name_flag_or_route_has_gone_and_each_new_one_is_promised():
    promised, present = set((HERE / "surface.txt").read_text().splitlines()), set(surface())
    assert promised - present == set(), "these were promised, and must stay"
    assert present - promised == set(), "add these to surface.txt, if they are meant to be kept for good"


def test_the_docs_name_every_export_and_command_and_link_only_to_pages_that_exist():
    top = HERE.parents[1]
    pages = {path: path.read_text() for path in (top / "README.md", *(top / "docs").glob("*.md"))}
    api, commands = pages[top / "docs/python-api.md"], pages[top / "docs/commands.md"]
    code = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", api))))
    assert [name for name in ocistore.__all__ if name not in code] == []
    named = set(re.findall(r"`([a-z-]+)[ `]", commands))
    assert [line for line in surface() if re.fullmatch(r"ocistore [a-z][a-z-]+", line) and line[9:] not in named] == []
    for path, text in pages.items():
        assert all((path.parent / target).exists() for target in re.findall(r"\]\(([^)#]+)", text)), path


def unpack_sample(number, tmp_path):
    run("tar", "--no-same-owner", "-xzf", HERE / f"format-{number}.tar.gz", "-C", tmp_path)
    return ocistore.Store(tmp_path / "store")


@pytest.fixture(params=["format 1", "format 1, upgraded", "format 2"])
def sample(request, tmp_path):
    with unpack_sample(request.param[7], tmp_path) as store:
        if "upgraded" in request.param:
            assert store.upgrade().packed and not plain_objects(tmp_path / "store")
        yield store


def files_of(store, item, tmp_path):
    with tarfile.open(store.export(item, f"tar:{tmp_path}/tree.tar").destination) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive if member.isfile()}


def test_a_store_of_each_format_opens_whole(sample, tmp_path):
    assert {str(item): item.holds for item in sample.items() if item.name != "data"} == {
        "app:1": (),
        "app:2": ("pinned",),
        "boot:1": (),
        "os:1": ("desired",),
        "os:2": (),
        "os:3": (),
    }
    assert sample.verify() == [] and sample.inspect("app:1").state == "outdated"
    assert files_of(sample, "app:2", tmp_path) == {"again": b"hello", "app": prose(0, 2000) + b"2"}
    assert files_of(sample, "os:2", tmp_path) == {"same": b"s", "version": b"2"}
    assert files_of(sample, "os:3", tmp_path) == {"new": b"n", "version": b"2"}
    assert sample.inspect("app:2").images[0].item_config == {"hostname": "edge"}
    assert [(item.name, item.state) for item in sample.status().items] == [("os", "installed")]


def test_a_store_of_each_format_can_be_changed_and_a_delta_of_version_1_applied(sample, tmp_path):
    sample.remove("app:1", "os:2", "os:3")
    sample.import_image(tmp_path / "delta")
    assert sample.verify() == [] and files_of(sample, "os:2", tmp_path) == {"same": b"s", "version": b"2"}


def test_a_store_of_format_1_stays_so_while_it_is_used(tmp_path):
    with unpack_sample(1, tmp_path) as store:
        store.remove("os:2", "os:3")
        store.import_image(tmp_path / "delta")
        store.gc()
    assert (tmp_path / "store/ocistore.format").read_text() == "1\n" and not (tmp_path / "store/packs").exists()


def test_a_punched_pack_of_format_2_reads(tmp_path):
    with unpack_sample(2, tmp_path) as store:
        assert files_of(store, "data:2", tmp_path) == {"large": LARGE, "small": b"small"}
