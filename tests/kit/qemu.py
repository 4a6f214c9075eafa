"""Running a script under Debian 12's own kernel, in qemu. The guest sees this machine's files, and has no network."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

from tests.kit.commands import run

KERNEL = Path(__file__).parents[2] / ".tools/kernel"
_FOR_BOOTING = "virtio_pci", "9pnet_virtio", "9p", "virtio_blk", "crc32c_generic", "ext4"
_FOR_OCISTORE = "loop", "overlay", "erofs", "squashfs", "fuse"

# A container's runtime needs a root that can be pivoted from, which the initramfs is not.
_INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in /modules/*; do insmod $module; done  # One that is for another processor fails.
set -e
mkdir /host /guest
mount -t 9p -o ro,trans=virtio,msize=512000,cache=loose host /host
mount -t tmpfs tmpfs /guest
cd /guest
mkdir -p proc sys dev run tmp disk
for path in {shared}; do
    if [ -L /host$path ]; then cp -P /host$path .$path; else mkdir -p .$path; mount --bind /host$path .$path; fi
done
mount -t proc proc proc; mount -t sysfs sysfs sys; mount -t devtmpfs dev dev; mount -t cgroup2 none sys/fs/cgroup
mount -t ext4 dev/vda disk
cp /script /bin/busybox .
exec switch_root . /busybox sh -c '(/bin/sh -e /script; echo "exit $?") 2>&1 | cat >/dev/ttyS1; /busybox poweroff -f'
"""


def boot(work, script, shared, seconds=280):
    """The script's output, which ends in `exit CODE`. It has an empty ext4 at /disk, and can read what is `shared`."""
    (image,) = KERNEL.glob("boot/vmlinuz-*")
    run("mkfs.ext4", "-q", work / "disk", "200M")
    command = [
        *("qemu-system-x86_64", "-accel", "tcg", "-m", "1024", "-nodefaults", "-nic", "none", "-display", "none"),
        *("-kernel", image, "-initrd", _initramfs(work, image.name.removeprefix("vmlinuz-"), script, shared)),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off", "-no-reboot"),
        *("-serial", f"file:{work}/console", "-serial", f"file:{work}/output"),
        *("-drive", f"file={work}/disk,format=raw,if=virtio,cache=unsafe"),
        *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
    ]
    subprocess.run(command, stdin=subprocess.DEVNULL, timeout=seconds, check=True)
    return (work / "output").read_text() or (work / "console").read_text()


def _initramfs(work, release, script, shared):
    root = work / "initramfs"
    for name in ("bin", "modules"):
        (root / name).mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), root / "bin")
    listed = run("modprobe", "-d", KERNEL, "-S", release, "--show-depends", "-a", *_FOR_BOOTING, *_FOR_OCISTORE)
    modules = dict.fromkeys(line.split()[1] for line in listed.splitlines() if line.startswith("insmod"))
    for number, module in enumerate(modules):
        shutil.copy(module, root / f"modules/{number:02}.ko")
    system = filter(os.path.lexists, ("/usr", "/etc", "/bin", "/sbin", "/lib", "/lib64"))
    (root / "init").write_text(_INIT.format(shared=shlex.join(map(str, [*system, *shared]))))
    (root / "init").chmod(0o755)
    (root / "script").write_text(script)
    names = "\n".join(str(path.relative_to(root)) for path in root.rglob("*"))
    run("cpio", "--quiet", "--create", "--format=newc", "-O", work / "initrd", cwd=root, input=names.encode())
    return work / "initrd"
