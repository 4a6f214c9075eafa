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
{start}
"""
_RUN = """/busybox sh -c '(/bin/sh -e /script; echo "exit $?") 2>&1 | cat >/dev/ttyS1; %s'"""
_BY_ITSELF = f"exec switch_root . {_RUN % '/busybox poweroff -f'}"
# It gets none of this machine's services. What it enables, and all of /var, are on the disk.
_UNDER_SYSTEMD = f"""
mkdir -p var disk/var disk/units run/etc run/work run/systemd/system/multi-user.target.wants
mount -t overlay -o lowerdir=/host/etc,upperdir=/guest/run/etc,workdir=/guest/run/work etc etc
mount --bind disk/var var; mount --bind disk/units etc/systemd/system; mount -t tmpfs tmpfs etc/init.d
printf '#!/bin/sh\\nexec /sbin/modprobe -d {KERNEL.resolve()} "$@"\\n' >modprobe; chmod +x modprobe
echo /modprobe >proc/sys/kernel/modprobe
mount --bind run run; : >etc/fstab; : >etc/machine-id
cat >run-script <<'END'
{_RUN % "systemctl --no-block poweroff"}
END
printf '[Service]\\nExecStart=/bin/sh /run-script\\n' >run/systemd/system/script.service
ln -s ../script.service run/systemd/system/multi-user.target.wants/
exec switch_root . /lib/systemd/systemd --unit=multi-user.target
"""


def boot(work, script, shared, seconds=280, *, with_systemd=False):
    """The script's output, which ends in `exit CODE`. It can read what is `shared`, and /disk outlasts a boot."""
    (image,) = KERNEL.glob("boot/vmlinuz-*")
    if not (work / "disk").exists():
        run("mkfs.ext4", "-q", work / "disk", "200M")
    initramfs = _initramfs(
        work, image.name.removeprefix("vmlinuz-"), script, shared, _UNDER_SYSTEMD if with_systemd else _BY_ITSELF
    )
    command = [
        *("qemu-system-x86_64", "-accel", "tcg", "-m", "1024", "-nodefaults", "-nic", "none", "-display", "none"),
        *("-kernel", image, "-initrd", initramfs),
        *(
            "-append",
            "console=ttyS0 quiet panic=-1 mitigations=off systemd.default_timeout_start_sec=600",
            "-no-reboot",
        ),
        *("-serial", f"file:{work}/console", "-serial", f"file:{work}/output"),
        *("-drive", f"file={work}/disk,format=raw,if=virtio,cache=unsafe"),
        *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
    ]
    subprocess.run(command, stdin=subprocess.DEVNULL, timeout=seconds, check=True)
    return (work / "output").read_text() or (work / "console").read_text()


def _initramfs(work, release, script, shared, start):
    root = work / "initramfs"
    for name in ("bin", "modules"):
        (root / name).mkdir(parents=True, exist_ok=True)
    shutil.copy(shutil.which("busybox"), root / "bin")
    listed = run("modprobe", "-d", KERNEL, "-S", release, "--show-depends", "-a", *_FOR_BOOTING, *_FOR_OCISTORE)
    modules = dict.fromkeys(line.split()[1] for line in listed.splitlines() if line.startswith("insmod"))
    for number, module in enumerate(modules):
        shutil.copy(module, root / f"modules/{number:02}.ko")
    system = filter(os.path.lexists, ("/usr", "/etc", "/bin", "/sbin", "/lib", "/lib64"))
    (root / "init").write_text(_INIT.format(shared=shlex.join(map(str, [*system, *shared])), start=start))
    (root / "init").chmod(0o755)
    (root / "script").write_text(script)
    names = "\n".join(str(path.relative_to(root)) for path in root.rglob("*"))
    run("cpio", "--quiet", "--create", "--format=newc", "-O", work / "initrd", cwd=root, input=names.encode())
    return work / "initrd"
