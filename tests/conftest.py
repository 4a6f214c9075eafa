import ctypes
import functools
import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import hypothesis
import pytest

import ocistore
from tests.kit import servers
from tests.kit.agents import Unit
from tests.kit.cloud import Pki
from tests.kit.commands import Cli, run
from tests.kit.disks import Disk
from tests.kit.images import Layout
from tests.kit.networks import own_network

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")

_CLONE_NEWNS = 0x20000
_PRIVATE = "OCISTORE_TESTS_HAVE_A_NAMESPACE"


def pytest_configure():
    """Move into a mount namespace of our own, so that no mount can outlive the tests.

    Each worker has one. Otherwise a container of one would copy, and keep alive, the mounts of another.
    """
    os.environ.pop("OCISTORE_ROOT", None)
    os.environ.pop("OCISTORE_CONFIG", None)
    if os.geteuid() == 0 and ctypes.CDLL(None).unshare(_CLONE_NEWNS) == 0:
        run("mount", "--make-rprivate", "/")
        os.environ[_PRIVATE] = "1"


def pytest_runtest_setup(item):
    lacking = []
    for marker in item.iter_markers():
        if marker.name == "privileged" and not (_PRIVATE in os.environ and os.path.exists("/dev/fuse")):
            lacking.append("root and /dev/fuse")
        if marker.name in ("privileged", "needs"):
            lacking += [program for program in marker.args if not shutil.which(program)]
        if marker.name == "needs_file":
            lacking += [str(path) for path in marker.args if not path.exists()]
    if lacking:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {', '.join(lacking)}")


@pytest.fixture
def cleanup(tmp_path):
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def cli(tmp_path):
    return Cli(tmp_path / "store")


@pytest.fixture
def store(cli):
    """The same store as `cli`'s, through the Python API."""
    with ocistore.Store(cli.root) as opened:
        yield opened


@pytest.fixture
def layout(tmp_path):
    return Layout(tmp_path / "layout")


@pytest.fixture
def image(tmp_path):
    """Makes a layout that has one image, tagged 1, of the given tars."""
    numbers = itertools.count()

    def make(*layers, **options):
        made = Layout(tmp_path / f"image{next(numbers)}")
        return made.tag(made.manifest(*layers, **options))

    return make


@pytest.fixture
def mount(store, tmp_path, cleanup):
    """The store's mount point."""
    point = Path(store.mount(tmp_path / "mount"))
    cleanup.callback(store.unmount, point, lazy=True)
    return point


@pytest.fixture
def kernel_mount(tmp_path, cleanup):
    """Runs mount(8) with the given arguments on a new directory, and returns that."""
    numbers = itertools.count()

    def make(*arguments):
        point = tmp_path / f"kernel{next(numbers)}"
        point.mkdir()
        run("mount", *arguments, point)
        cleanup.callback(subprocess.run, ["umount", "--lazy", point], capture_output=True, check=False)
        return point

    return make


@pytest.fixture
def disk(tmp_path, cleanup):
    """Makes a small ext4 partition on a loop device, and returns its mount point."""
    numbers = itertools.count()

    def make(megabytes, *mkfs_flags):
        return cleanup.enter_context(Disk(tmp_path / f"disk{next(numbers)}", megabytes, *mkfs_flags)).point

    return make


@pytest.fixture
def overlay(kernel_mount):
    """Mounts a writable overlay over directories, given lowest first."""

    def make(*lowers):
        scratch = kernel_mount("-t", "tmpfs", "-o", "mode=755", "tmpfs")
        for name in ("upper", "work"):
            (scratch / name).mkdir()
        options = f"lowerdir={':'.join(map(str, reversed(lowers)))},upperdir={scratch}/upper,workdir={scratch}/work"
        return kernel_mount("-t", "overlay", "-o", options, "overlay")

    return make


@pytest.fixture
def podman(kernel_mount, cleanup):
    """Runs podman, with a store of its own."""
    state = cleanup.enter_context(tempfile.TemporaryDirectory(dir="/run"))  # It refuses a long path here.
    root = kernel_mount("-t", "tmpfs", "tmpfs")
    flags = "--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=none", "--storage-driver=overlay"
    return functools.partial(run, "podman", "--root", root, "--runroot", state, "--tmpdir", f"{state}/tmp", *flags)


@pytest.fixture
def serve(cleanup):
    return lambda *arguments: cleanup.enter_context(servers.serving(*arguments))


@pytest.fixture
def web(serve, tmp_path):
    """Serves the directory `www`. A test may set `web.fault`, which answers unless it returns False."""

    def answer(request):
        path = tmp_path / "www" / request.path.lstrip("/")
        if not path.is_file():
            request.reply(404)
        elif server.fault(request, path.read_bytes()) is False:
            request.file(path.read_bytes())

    (tmp_path / "www").mkdir()
    server = serve(answer)
    server.fault = lambda *_: False
    return server


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    return Pki(tmp_path_factory.mktemp("pki"))


@pytest.fixture
def testdata():
    """Other projects' test files, which are not ours to ship."""
    path = Path(__file__).parents[2] / "shared/testdata"
    if not path.is_dir():
        pytest.skip("other projects' test files are not beside this checkout")
    return path


@pytest.fixture(params=["lz4", "none"])
def compression(request, cli, tmp_path, monkeypatch):
    """Runs a test with packs and with plain objects. Name it before `store`."""
    monkeypatch.setenv("OCISTORE_CONFIG", str(cli.configure(compression=request.param).config))
    return request.param


@pytest.fixture
def unit(tmp_path, pki):
    """One that can run an agent. It has a network of its own, so name it before any fixture that serves."""
    with own_network(), Unit(tmp_path, pki) as made:
        yield made
