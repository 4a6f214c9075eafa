"""ocistore on a system: systemd, shells, signals, and users other than root."""

import functools
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
from pathlib import Path

import pytest

import ocistore
from tests.kit.commands import eventually, run
from tests.kit.images import Layout
from tests.kit.snapshot import stored_files
from tests.kit.tars import device, file, member, tar

NOBODY = "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"
PATH = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


@pytest.mark.needs("systemd-analyze")
def test_systemd_accepts_the_units_as_shipped_and_as_installed(cli, tmp_path):
    shipped = sorted((Path(ocistore.__file__).parent / "systemd").iterdir())
    installed = cli.json("install-units", tmp_path / "units")
    assert sys.executable in Path(installed[0]).read_text() and len(installed) == len(shipped) == 5
    for units in (shipped, installed):
        result = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True, check=False)
        assert result.returncode == 0 and "ocistore" not in result.stderr, result.stderr


@pytest.mark.privileged
def test_the_daemon_says_when_it_is_ready_and_logs_for_the_journal(cli, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0ocistore-test-{os.getpid()}")
        systemd.settimeout(30)
        environment = os.environ | {"NOTIFY_SOCKET": f"@ocistore-test-{os.getpid()}", "JOURNAL_STREAM": "1:1"}
        with cli.start("mount", "--foreground", tmp_path / "mount", env=environment, stderr=subprocess.PIPE) as daemon:
            try:
                assert systemd.recv(99) == b"READY=1" and "items" in os.listdir(tmp_path / "mount")
            finally:
                daemon.terminate()
            assert daemon.stderr.read().startswith(b"<6>unmounted ")
    assert daemon.returncode == 0


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("ins", "inspect install-units"),
        ("rm a", "app:1.0 app:2.0"),
        ("rm app :", "1.0 2.0"),
        ("diff app : 1.0 app : 2", "2.0"),
    ],
)
def test_bash_completes_commands_and_items(words, offered, cli, store, image):
    for name in ("app:1.0", "app:2.0", "other:1"):
        store.import_image(image(), name)
    script = f"""
        eval "$(ocistore completion bash)"
        COMP_WORDS=(ocistore {words}); COMP_CWORD={len(words.split())}
        _ocistore_completion ocistore; echo "${{COMPREPLY[*]}}"
    """
    assert run("bash", "-c", script, env=os.environ | PATH | {"OCISTORE_ROOT": str(cli.root)}).strip() == offered


def test_ctrl_c_ends_an_import_quietly_with_nothing_left(cli, image, serve):
    source = image(tar(file("a", os.urandom(9_000_000)), file("b", os.urandom(9_000_000))))

    def answer(request):
        name = request.path.rpartition("/")[2]
        data = source.file(source.entries[0] if "sha256" not in name else {"digest": name}).read_bytes()
        request.file(data, cut=12_000_000)
        if len(data) > 12_000_000:
            request.server.ending.wait(60)

    in_foreground = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # The tests themselves may not be.
    with cli.start(
        "pull", f"docker://{serve(answer).host}/app:1", stderr=subprocess.PIPE, preexec_fn=in_foreground
    ) as process:
        eventually(lambda: len([path for path in stored_files(cli.root) if path.startswith("staging/")]) > 1)
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().strip() == b""
    assert process.returncode == -signal.SIGINT
    assert [path.partition("/")[0] for path in stored_files(cli.root)] == ["download"]


@pytest.mark.parametrize(
    "arguments", [["ls"], ["--help"], ["export", "app", "tar:-"], ["export", "app", "oci-archive:-"]]
)
def test_a_closed_pipe_ends_quietly(arguments, cli, store, image):
    store.import_image(image(tar(file("a", os.urandom(200_000)))), "app:1")
    reading, writing = os.pipe()
    os.close(reading)
    result = subprocess.run(cli.command(*arguments), stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (result.returncode, result.stderr) == (-signal.SIGPIPE, b"")


def test_an_ascii_locale_is_no_failure(cli, store, image):
    store.import_image(image(), "café:1")
    assert "caf\\xe9" in cli(
        "ls", env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
    )


@pytest.fixture
def public(cleanup):
    """A directory that another user can enter, unlike pytest's."""
    directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
    directory.chmod(0o755)
    return directory


@pytest.fixture
def as_nobody(public):
    """Runs a shell script as that user, in a mount namespace with a `/dev/fuse` of its own."""
    shutil.copytree(Path(ocistore.__file__).parent, public / "lib/ocistore")
    (public / "site").mkdir()
    (public / "home").mkdir()
    os.chown(public / "home", 65534, 65534)
    python = os.path.realpath(sys.executable)
    (public / "lib/ocistore.sh").write_text(f'ocistore() {{ {python} -m ocistore "$@"; }}\n')

    def shell(script, fuse_mode="600"):
        setup = f"""
            mount --bind {sysconfig.get_path("purelib")} {public}/site
            mkdir -p {public}/dev; mount -t tmpfs tmpfs {public}/dev
            mknod -m {fuse_mode} {public}/dev/fuse c 10 229; mount --bind {public}/dev/fuse /dev/fuse
            exec "$@"
        """
        environment = {"PATH": "/usr/bin:/bin", "HOME": f"{public}/home", "PYTHONPATH": f"{public}/lib:{public}/site"}
        inner = *NOBODY, "sh", "-ec", f"exec 2>&1; . {public}/lib/ocistore.sh; {script}"
        return run("unshare", "-m", "sh", "-ec", setup, "sh", *inner, env=environment, cwd=public / "home")

    return shell


@pytest.mark.privileged("setpriv", "fusermount3")
def test_another_user_can_do_all_that_needs_no_privilege(as_nobody, public):
    for version in "12":
        layout = Layout(public / version)
        layout.tag(layout.manifest(tar(file("a", f"version {version}\n"), device("null", 1, 3))))
    script = """
        ocistore import ../1 app:1; ocistore import ../2 app:2; ocistore delta app:1 app:2 delta; ocistore rm app:2
        ocistore import delta; ocistore inspect app:2; ocistore export app:2 oci-archive:out.tar; ocistore verify
        ocistore mount; cat .cache/ocistore/items/app/2/rootfs/a; ocistore umount
    """
    assert as_nobody(script, "666").splitlines()[-2] == "version 2" and (public / "home/.local/share/ocistore").is_dir()
    assert "you may not use /dev/fuse; mount as root" in as_nobody("! ocistore mount")
    assert "needs root; use sudo" in as_nobody("! ocistore run app:1")
    assert "install the package fuse3" in as_nobody("PATH=/absent; ! ocistore mount", "666")


@pytest.mark.privileged("setpriv")
def test_another_user_cannot_read_the_store_or_gain_from_the_mount(public, image, cleanup):
    def nobody(*command):
        result = subprocess.run(
            [*NOBODY, *map(str, command)], capture_output=True, text=True, env={"PATH": os.defpath}, check=False
        )
        return result.stdout.strip() or result.stderr.rpartition(": ")[2].strip()

    store = cleanup.enter_context(ocistore.Store(public / "store"))
    layer = tar(
        file("id", Path(shutil.which("id")).read_bytes(), 0o4755),
        file("secret", "s", 0o600),
        member("zero", tarfile.CHRTYPE, mode=0o666, devmajor=1, devminor=5),
    )
    store.import_image(image(layer), "app:1", keep_blobs=True)
    for name, group in (("closed", None), ("shared", 65534)):
        cleanup.callback(store.unmount, store.mount(public / name, group=group), lazy=True)
    cleanup.callback(store.release, store.prepare("app", public / "bundle").directory)
    rootfs, blob = public / "shared/items/app/1/rootfs", store.inspect("app").images[0].layers[0].digest[7:]

    assert nobody(rootfs / "id", "-u") == "65534"
    for path in (public / "store/catalog.db", public / "closed/items", public / "bundle/rootfs/id"):
        assert nobody("stat", path) == "Permission denied"
    for path in (rootfs / "zero", rootfs / "secret", public / "shared/blobs/sha256" / blob):
        assert nobody("head", "-c1", path) == "Permission denied"
