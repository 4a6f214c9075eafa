"""Starting a damaged item, or an instance whose storage is damaged."""

import random

import pytest

from tests.kit.commands import run
from tests.kit.harm import HARMS, zero_page
from tests.kit.objects import harm_object, replace_object
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged("runc", "busybox", "mkfs.ext4")
ENGINES = pytest.mark.parametrize("engine", ["kernel", "fuse"])
LAYER = tar(file("data", "content"))


@ENGINES
@pytest.mark.parametrize("harm", ["cut short", "cut to nothing", "deleted"])
def test_a_lost_or_short_file_is_found_with_no_flag(harm, engine, cli, service, tmp_path):
    service(LAYER)
    harm_object(cli.root, b"content", HARMS[harm])
    for command in (["run", "app"], ["prepare", "app", tmp_path / "bundle"]):
        message = cli.fails(4, *command, "--engine", engine, "--", "cat", "/data")
        assert "app:1 is damaged (/data:" in message and "import" in message
    assert cli.json("ls")[0]["damaged"] and not (tmp_path / "bundle").exists()
    service(LAYER)
    assert cli("run", "app", "--engine", engine, "--", "cat", "/data") == "content"


@pytest.mark.parametrize("how", ["flag", "setting"])
def test_a_flipped_bit_is_found_by_hashing_first_and_then_remembered(how, cli, service):
    service(LAYER)
    replace_object(cli.root, b"content", b"Content")
    assert cli("run", "app", "--", "cat", "/data") == "Content"
    cli.configure(verifyOnPrepare=how == "setting")
    assert "damaged" in cli.fails(4, "run", "app", *(["--verify"] if how == "flag" else []), "--", "true")
    assert "damaged" in cli.configure(verifyOnPrepare=False).fails(4, "run", "app", "--", "true")
    replace_object(cli.root, b"content", b"content")  # As the first release's import would, with no word.
    assert cli("run", "app", "--", "cat", "/data") == "content" and not cli.json("ls")[0]["damaged"]


def test_a_mount_serves_no_byte_that_it_cached_before_a_repair(cli, store, service, mount, tmp_path):
    service(LAYER)
    replace_object(cli.root, b"content", b"Content")
    with open(mount / "items/app/1/rootfs/data") as still_open:
        assert still_open.read() == "Content"
        service(LAYER)
        store.prepare("app", tmp_path / "bundle", engine="fuse", verify=True)
        still_open.seek(0)
        served = still_open.read(), (tmp_path / "bundle/rootfs/data").read_text()
        store.release(tmp_path / "bundle")
    assert served == ("content", "content")


@pytest.fixture
def storage(cli, service):
    """Makes the image of a storage that has one file."""

    def make(limit=100_000):
        service(quotas={"storageLimit": limit})
        cli("run", "app", "--", "sh", "-c", "echo kept > /storage/file")
        return next(cli.root.glob("storages/app/default/*"))

    return make


def start(cli, *flags):
    result = cli.attempt("run", "app", *flags, "--", "sh", "-c", "cat /storage/file; echo new > /storage/new")
    assert result.returncode == 0, result.stderr
    return result.stdout.decode(), result.stderr.decode()


@pytest.mark.parametrize("limit", [100_000, 20 << 20, 70 << 20])
def test_a_storage_whose_first_block_is_zeroed_is_repaired_and_the_original_kept(limit, cli, storage):
    zero_page(image := storage(limit), 0)
    damaged = image.read_bytes()
    found = cli.attempt("verify")
    assert found.returncode == 4 and b"app:1: /storage: " in found.stdout and b"import" not in found.stderr
    output, said = start(cli)
    assert output == "kept\n" and f"has been repaired. The damaged image is kept as {image}.damaged-1" in said
    assert image.with_name(f"{image.name}.damaged-1").read_bytes() == damaged
    assert start(cli) == ("kept\n", "") and cli.json("verify") == []


@pytest.mark.parametrize("harm", ["zeroed", "cut to nothing"])
def test_a_storage_past_repair_is_set_aside_and_the_instance_starts_afresh(harm, cli, storage):
    HARMS[harm](image := storage(), random.Random(0))
    output, said = start(cli)
    assert output == "" and f"{image}.damaged-1" in said and image.with_name(f"{image.name}.damaged-1").exists()


@pytest.mark.parametrize("how", ["run --verify", "verify --repair", "a failed mount", "the kernel's flag"])
def test_other_damage_to_a_storage_is_repaired(how, cli, storage):
    request = {"a failed mount": "clri <8>", "the kernel's flag": "ssv state 3"}.get(how, "sif data/file links_count 9")
    run("debugfs", "-w", "-R", request, storage())
    if how == "verify --repair":
        assert b"has been repaired" in cli.attempt("verify", "--repair").stdout
    assert start(cli, *(["--verify"] if how == "run --verify" else []))[0] == "kept\n"
    assert cli.json("verify") == [] and len(list(cli.root.glob("storages/app/default/*.damaged-*"))) == 1


def test_a_storage_that_is_in_use_or_has_lost_power_is_not_taken_for_damaged(cli, storage, prepare, store):
    image = storage()
    bundle, config = prepare("app")
    run("sh", "-c", "echo more > more && sync -f .", cwd=config["mounts"][-1]["source"])
    at_the_power_cut = image.read_bytes()
    assert cli.json("verify") == []
    store.release(bundle)
    image.unlink()
    image.write_bytes(at_the_power_cut)
    assert cli.json("verify") == [] and start(cli, "--verify") == ("kept\n", "")


def zero_directory(image, path):
    block = int(run("debugfs", "-R", f"blocks {path}", image).split()[0])
    with image.open("r+b") as opened:
        opened.seek(block * 1024)
        opened.write(bytes(1024))


@pytest.mark.parametrize("lost", ["/", "/data"])
def test_files_that_have_lost_their_names_are_given_back(lost, cli, service):
    service(quotas={"storageLimit": 100_000, "stateLimit": 1000})
    cli("run", "app", "--", "sh", "-c", "mkdir /storage/db; echo kept > /storage/db/file; echo state > /state.dat")
    for image in cli.root.glob("st*s/app/default/*.ext4"):
        zero_directory(image, lost)
    place = "db" if lost == "/" else "lost+found.*/*"
    result = cli.attempt(
        "run", "app", "--verify", "--", "sh", "-c", f"cat /storage/{place}/file /state.dat; ls /storage"
    )
    assert result.stdout.startswith(b"kept\nstate\n") and len(result.stdout.split()) == 3
    assert (b"/storage/lost+found." in result.stderr) == (lost == "/data") and cli.json("verify") == []


def test_a_storage_is_checked_after_a_power_cut_too(cli, storage, prepare, store):
    image = storage()
    bundle, config = prepare("app")
    source = config["mounts"][-1]["source"]
    with open(f"{source}/deleted", "w"):
        run("sh", "-c", "rm deleted && sync -f .", cwd=source)
        at_the_power_cut = image.read_bytes()
    store.release(bundle)
    for is_damaged in (False, True):
        image.unlink()
        image.write_bytes(at_the_power_cut)
        if is_damaged:
            zero_directory(image, "/lost+found")
        assert len(store.verify()) == is_damaged


@pytest.mark.parametrize(("used", "expected"), [(0, "kept\n"), (14, "")])
def test_an_instance_starts_with_no_room_for_a_second_storage(used, expected, cli, service, disk):
    cli.configure(storageDir=str(disk(32) / "storages"))
    service(quotas={"storageLimit": 16 << 20}, requestedResources={"storage": (4 if used else 16) << 20})
    cli("run", "app", "--", "sh", "-c", f"echo kept > /storage/file; head -c {used << 20} /dev/urandom > /storage/more")
    zero_directory(next(cli.root.parent.glob("disk0*/**/0.*.ext4")), "/")
    output, said = start(cli, "--verify")
    assert output == expected and ".damaged-1" in said and ("no room" in said) == bool(used)
