"""The shipped units under a real systemd."""

import os
import shlex
import sys
from pathlib import Path

from benchmarks.measure import scratch, target
from tests.kit import qemu
from tests.kit.agents import SERVE
from tests.kit.cloud import Cloud, Pki
from tests.kit.images import busybox_layer
from tests.kit.releases import TOP
from tests.kit.tars import file, tar

_START = """
export PATH={path}:/usr/sbin:/usr/bin HOME=/disk
trap '[ $? = 0 ] || journalctl --no-pager -n 60' EXIT
await() {{
    end=$(($(date +%s) + 420))  # The processor is emulated.
    until eval "$1"; do
        [ $(date +%s) -lt $end ] || {{ echo "not in time: $1"; exit 1; }}
        sleep 10
    done
    echo "ok: $1"
}}
containers() {{ /busybox pidof httpd; }}
main() {{ systemctl show --property MainPID --value "$1"; }}
"""
_FIRST_BOOT = """
ocistore install-units
ocistore apply {status} {keys}
systemctl enable --now ocistore ocistore-agent
await 'test -e /var/aos/images/items/app/1/rootfs/version'
await 'ocistore ps | grep -q active'
systemctl enable --now ocistore-run@app:1
await 'journalctl -u ocistore-run@app:1 | grep -q "serving app:1"'
systemctl enable --now ocistore-containerd ocistore-fleet
await 'ocistore fleet units | grep -q "No units"'
await 'test -S /run/ocistore-snapshotter/socket'

running=$(containers)
[ $(containers | wc -w) = 2 ]
for unit in ocistore ocistore-agent ocistore-containerd ocistore-fleet; do
    old=$(main $unit)
    kill -9 $old
    await "systemctl -q is-active $unit && [ \\$(main $unit) != $old ]"
done
systemctl restart ocistore-agent
await 'test -e /var/aos/images/items/app/1/rootfs/version && ocistore ps | grep -q active'
[ "$running" = "$(containers)" ]
echo "ok: both containers went on"
"""
_SECOND_BOOT = """
await 'test -e /var/aos/images/items/app/1/rootfs/version && ocistore ps | grep -q active'
await '[ $(containers | wc -w) = 2 ]'
await 'ocistore fleet units | grep -q "No units"'
ocistore verify
systemctl stop ocistore-run@app:1 ocistore ocistore-agent ocistore-containerd ocistore-fleet
await '[ $(containers | wc -w) = 1 ]'
ocistore agent --stop-instances
await '! systemctl --failed | grep ocistore && ! grep ocistore- /proc/mounts && ! journalctl | grep Traceback'
"""


def under_systemd(_rounds):
    """Each shipped unit under systemd, on Debian 12's kernel in qemu: started, killed, rebooted and stopped."""
    with scratch(Path("/tmp")) as work:
        (work / "www").mkdir()
        cloud, process = Cloud(pki := Pki(work), work / "www", "."), {"Cmd": ["sh", "-c", SERVE]}
        service = cloud.service("app", 1, tar(file("version", "app:1")), busybox_layer(), config=process)
        instances = [{"serviceId": "app", "subjectId": "all", "numInstances": 1}]
        status = cloud.write(
            cloud.status(layers=[cloud.layer("base", busybox_layer())], services=[service], instances=instances)
        )
        words = {"path": os.path.dirname(sys.executable), "status": status, "keys": shlex.join(map(str, pki.flags))}
        shared = {work, TOP, *(Path(each).resolve() for each in (sys.prefix, f"{sys.prefix}/..", sys.base_prefix))} - {
            Path("/usr")
        }
        for label, script in (("the first boot", _FIRST_BOOT), ("the second", _SECOND_BOOT)):
            said = qemu.boot(work, (_START + script).format(**words), sorted(shared), 2400, with_systemd=True)
            is_good = said.rstrip().endswith("exit 0")
            print(*(f"    {line}" for line in said.splitlines() if not is_good or line.startswith("ok:")), sep="\n")
            target(f"{label}: failures", not is_good, at_most=0)
            if not is_good:
                return


BENCHMARKS = {"systemd": under_systemd}
