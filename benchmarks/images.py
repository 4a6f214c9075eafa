"""The benchmarks' images. Each is built on first use, from this machine's own apt and pip sources, and kept."""

import functools
import io
import platform
import random
import shutil
import sys
import tarfile
from contextlib import ExitStack

from benchmarks.measure import HOME, run, scratch

_OS_PACKAGES = "python3,ca-certificates,iputils-ping,libcap2-bin"
_APPS = {
    "old": ("numpy==2.2.5", "cryptography==44.0.2", "pillow==11.2.1", "django==5.2.1"),
    "new": ("numpy==2.2.6", "cryptography==44.0.3", "pillow==11.3.0", "django==5.2.2"),
}


def kept(suffix=""):
    """`build(path, *arguments)` becomes a function of the arguments that returns the path."""

    def decorate(build):
        @functools.wraps(build)
        def cached(*arguments):
            path = HOME / ("-".join([build.__name__, *map(str, arguments)]) + suffix)
            if not path.exists():
                print(f"  (building {path.name})", file=sys.stderr, flush=True)
                with scratch() as work:
                    build(work / path.name, *arguments)
                    shutil.move(work / path.name, path)
            return path

        return cached

    return decorate


@kept(".tar")
def os_tar(path, age):
    bootstrap(path, age, _OS_PACKAGES)


def bootstrap(path, age, packages):
    """A tar of Debian's minimal base with some packages. `old` has the release suite only; `new` adds the updates."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    run("apt-get", "update", "-qq")
    listed = run("apt-get", "indextargets", "--format", "$(REPO_URI) $(RELEASE)", "Origin: Debian", "Component: main")
    suites = [release] if age == "old" else [release, f"{release}-updates", f"{release}-security"]
    sources = sorted({f"deb {line} main" for line in listed.splitlines() if line.split()[1] in suites})
    run("mmdebstrap", "--variant=minbase", f"--include={packages}", release, path, *sources)


@kept(".tar")
def app_tar(path, age):
    tree = path.with_name("app")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--target", tree, *_APPS[age])
    run("tar", "--sort=name", "--numeric-owner", "-C", path.parent, "-cf", path, "app")


def write_layout(path, *tars):
    """An OCI layout whose one image has the tag 1."""
    run("umoci", "init", "--layout", path)
    run("umoci", "new", "--image", f"{path}:1")
    for tar in tars:
        run("umoci", "raw", "add-layer", "--image", f"{path}:1", tar)
    run("umoci", "gc", "--layout", path)


def write_tar(path, files):
    """`files` yields a name, and bytes or a size with a file to read."""
    with tarfile.open(path, "w") as tar:
        for name, content in files:
            size, source = (len(content), io.BytesIO(content)) if isinstance(content, bytes) else content
            info = tarfile.TarInfo(name)
            info.size = size
            tar.addfile(info, source)
            tar.members.clear()


class Noise:
    """An endless file of seeded random bytes."""

    def __init__(self, seed):
        self.read = random.Random(seed).randbytes


@kept()
def os_image(path, age):
    write_layout(path, os_tar(age))


@kept()
def app_image(path, age):
    write_layout(path, app_tar(age))


@kept()
def large_image(path):
    """One layer of 2 GB: a file of 1 GB, and 1,000 of 1 MB."""
    files = [("large", (10**9, Noise(0))), *((f"files/{n}", (10**6, Noise(n))) for n in range(1, 1001))]
    write_tar(path.with_name("layer.tar"), files)
    write_layout(path, path.with_name("layer.tar"))


@kept(".tar")
def archive(path, layout_name):
    """containerd reads only archives."""
    run("tar", "-C", HOME / layout_name, "-cf", path, ".")


@kept(".squashfs")
def squashfs(path, tar):
    """As AosCore's builds make it: gzip, in blocks of 128 KiB."""
    run("mkdir", path.with_name("tree"))
    run("tar", "--xattrs", "--xattrs-include=*", "--numeric-owner", "-C", path.with_name("tree"), "-xpf", HOME / tar)
    run("mksquashfs", path.with_name("tree"), path, "-quiet", "-no-progress")


@kept()
def large_file_image(path, age):
    """One file of 1 GB. In the new one, 100 places have other bytes, and 100 have bytes put in."""
    changes = random.Random(0)
    with open(path.with_name("large"), "w+b") as file:
        for number in range(1000):
            piece = Noise(number).read(10**6)
            if age == "new" and number % 5 == 0:
                piece = piece[:1000] + changes.randbytes(500) + piece[1000 + number % 2 * 500 :]
            file.write(piece)
        size = file.tell()
        file.seek(0)
        write_tar(path.with_name("layer.tar"), [("large", (size, file))])
    write_layout(path, path.with_name("layer.tar"))


@kept()
def zstd_image(path):
    run(
        "skopeo",
        "copy",
        "--dest-compress-format",
        "zstd",
        f"oci:{os_image('new')}:1",
        f"dir:{path}.dir",
        "--dest-compress",
    )
    run("skopeo", "copy", "--preserve-digests", f"dir:{path}.dir", f"oci:{path}:1")


@kept()
def layered_image(path):
    """The OS image, cut into 10 layers of about one size. A hard link stays with its target."""
    parts = [path.with_name(f"{number}.tar") for number in range(10)]
    with tarfile.open(os_tar("new")) as whole, ExitStack() as stack:
        layers, places = [stack.enter_context(tarfile.open(part, "w")) for part in parts], {}
        for member in whole:
            place = places[member.linkname] if member.islnk() else member.offset * 10 // os_tar("new").stat().st_size
            places[member.name] = place
            layers[place].addfile(member, whole.extractfile(member) if member.isfile() else None)
    write_layout(path, *parts)


@kept()
def many_files(path, count, per_directory):
    """Each file has a small content of its own."""
    names = (f"usr/{number // per_directory}/file-{number}" for number in range(count))
    write_tar(path.with_name("layer.tar"), ((name, name.encode()) for name in names))
    write_layout(path, path.with_name("layer.tar"))
