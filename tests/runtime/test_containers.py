"""Real containers: who they run as, the limits that they hit, and how they end."""

import json
import os
import pty
import signal
import socket
import struct
import subprocess

import pytest

from ocistore.linux import mounts
from tests.kit.cases import CAP_NET_RAW
from tests.kit.commands import eventually, next_line, run
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged("runc", "busybox", "mkfs.ext4")
ENGINES = pytest.mark.parametrize("engine", ["kernel", "fuse"])
# crun refuses a machine with both versions of cgroups.
UNIFIED = 'mount -t cgroup2 none /sys/fs/cgroup 2>/dev/null; exec crun --cgroup-manager=disabled "$@"'
CRUN = "unshare", "-m", "sh", "-c", UNIFIED, "sh"
PRIVILEGES = """
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>
int main(void) { printf("euid %d, raw socket %s\\n", geteuid(), socket(AF_INET, SOCK_RAW, 1) < 0 ? "no" : "yes"); }
"""


@ENGINES
@pytest.mark.needs("gcc")
def test_another_user_gains_from_setuid_and_file_capabilities(engine, service, shell, tmp_path):
    run("gcc", "-static", "-xc", "-", "-o", tmp_path / "probe", input=PRIVILEGES.encode())
    probe = (tmp_path / "probe").read_bytes()
    capable = file("capable", probe, 0o755, xattrs={"security.capability": CAP_NET_RAW})
    service(tar(file("plain", probe, 0o755), file("setuid", probe, 0o4755), capable), config={"User": "app"})
    assert shell("id; /plain; /capable; /setuid", "--engine", engine).splitlines() == [
        "uid=1000(app) gid=1001(app) groups=44(video),1001(app)",
        *("euid 1000, raw socket no", "euid 1000, raw socket yes", "euid 0, raw socket yes"),
    ]


@ENGINES
def test_each_limit_is_hit(engine, cli, service, shell):
    limits = {"ramLimit": 30_000_000, "pidsLimit": 12, "noFileLimit": 40, "tmpLimit": 65536, "cpuDMIPSLimit": 100}
    cli.configure(maxDmips=500 * os.cpu_count())
    service(quotas=limits | {"storageLimit": 300 * 1024, "stateLimit": 5 * 1024})
    script = """
        for path in /tmp/f /storage/f /state.dat; do dd if=/dev/zero of=$path bs=1k count=999; wc -c <$path; done
        sh -c 'exec 39</dev/null' && ! sh -c 'exec 40</dev/null' && echo files
        dd if=/dev/zero of=/dev/null bs=60M count=1; echo memory $?
        (for n in $(seq 30); do sleep 9 & done; echo too many) || echo processes
        kill -9 -1; sleep 0.2
        timeout 0.5 sh -c 'while :; do :; done'
        cat /sys/fs/cgroup/cpu.stat /sys/fs/cgroup/cpu/cpu.stat | grep -q 'nr_throttled [1-9]' && echo throttled
    """
    assert shell(script, "--engine", engine).splitlines() == [
        *("65536", str(300 * 1024), str(5 * 1024)),
        *("files", "memory 137", "processes", "throttled"),
    ]


def test_storage_and_state_outlast_runs_versions_and_quotas(service, shell):
    def use(version, **item_config):
        item = service(version=version, config={"User": "app"}, **item_config)
        script = f"echo -n {version} | tee -a /storage/log >> /state.dat; cat /storage/log /state.dat"
        fill = "dd if=/dev/zero of=/storage/fill bs=1k count=4000; echo; wc -c </storage/fill; rm /storage/fill"
        kept, room = shell(f"{script}; {fill}", item=item).split()
        return kept, round(int(room), -5)

    quotas = {"storageLimit": 1_000_000, "stateLimit": 10_000}
    assert use("1", quotas=quotas) == ("11", 1_000_000)
    assert use("2", quotas=quotas | {"storageLimit": 3_000_000}) == ("1212", 3_000_000)
    assert use("3", quotas=quotas, skipResourceLimits=True) == ("123123", 4_100_000)
    assert use("4", quotas=quotas) == ("12341234", 1_000_000)
    for flags in (["--instance", "1"], ["--subject", "../other"]):
        assert shell("ls /storage; cat /state.dat", *flags, item="app:4") == ""


@pytest.mark.parametrize("limit", [400, 1_900_000, 2_200_000, 9_000_000, 14_000_000, 63 << 20, 64 << 20, 3 << 30])
def test_a_volume_has_room_for_just_its_quota(limit, service, prepare):
    service(quotas={"storageLimit": limit}, requestedResources={"storage": 0})
    _, config = prepare("app")
    status = os.statvfs(config["mounts"][-1]["source"])
    assert limit <= status.f_bavail * status.f_frsize < limit + status.f_frsize


def test_an_instances_volumes_have_one_user_at_a_time(cli, service, prepare, tmp_path):
    service(quotas={"stateLimit": 100})
    bundle, _ = prepare("app")
    assert str(bundle) in cli.fails(6, "run", "app", "--", "true")


@pytest.mark.needs("crun")
def test_runc_and_crun_run_a_bundle_as_it_is(service, prepare, tmp_path):
    script = "echo $(hostname) $AOS_ITEM_ID $(cat /proc/sys/net/ipv4/ip_forward) $PWD"
    config = {"Entrypoint": ["sh", "-c"], "Cmd": [script], "WorkingDir": "/etc"}
    service(config=config, hostname="edge", sysctl={"net.ipv4.ip_forward": "1"}, quotas={"storageLimit": 9000})
    bundle, _ = prepare("app")
    arguments = "--root", tmp_path / "state", "run", "--bundle", bundle, f"test-{os.getpid()}"
    assert run("runc", *arguments, input=b"") == "edge app 1 /etc\n"
    assert run(*CRUN, *arguments, input=b"") == "edge app 1 /etc\n"


def nothing_is_left(cli, tmp_path):
    mounted = [entry for entry in mounts.mount_table() if str(tmp_path) in entry.point]
    return not mounted and not list((tmp_path / "run").iterdir()) and cli.json("ls")[0]["holds"] == []


@ENGINES
def test_run_exits_as_the_container_did_and_cleans_up(engine, cli, service, tmp_path):
    service(quotas={"storageLimit": 5000})
    result = cli.attempt("run", "app", "--engine", engine, "--", "sh", "-c", "cat; exit 42", input=b"piped")
    assert (result.returncode, result.stdout) == (42, b"piped") and nothing_is_left(cli, tmp_path)
    assert cli.attempt("run", "app", "--engine", engine, "--", "absent").returncode and nothing_is_left(cli, tmp_path)
    assert "no command" in cli.fails(2, "run", "app") and nothing_is_left(cli, tmp_path)


@pytest.mark.parametrize(("stop", "trapped"), [("SIGWINCH", "WINCH"), ("RTMIN+3", "37"), ("", "TERM")])
def test_signals_are_passed_on_and_a_second_stop_kills(stop, trapped, cli, service, tmp_path):
    service(config={"StopSignal": stop})
    script = f"trap 'echo hup' HUP; trap 'echo stop' {trapped}; echo ready; while :; do sleep 0.05; done"
    with cli.start("run", "app", "--", "sh", "-c", script, stdout=subprocess.PIPE) as process:
        for expected, number in ((b"ready\n", signal.SIGHUP), (b"hup\n", signal.SIGTERM), (b"stop\n", signal.SIGTERM)):
            assert next_line(process.stdout) == expected
            process.send_signal(number)
    assert process.returncode == 137 and nothing_is_left(cli, tmp_path)


def test_a_hang_up_while_it_prepares_leaves_nothing(cli, service, tmp_path):
    service(quotas={"storageLimit": 5000, "stateLimit": 5000})
    with cli.start("run", "app", "--engine", "fuse", "--", "true") as process:
        eventually(lambda: list(tmp_path.glob("run/*/.ocistore/state")))
        process.send_signal(signal.SIGHUP)
    assert nothing_is_left(cli, tmp_path)


@pytest.mark.parametrize("flags", [[], ["--read-only"]])
def test_the_callers_umask_does_not_reach_the_container(flags, cli, service):
    service(config={"User": "app", "WorkingDir": "/made/here"})
    assert cli("run", "app", *flags, "--", "ls", "/made", umask=0o077) == "here\n"


@pytest.mark.parametrize(("before", "after", "large"), [(32 << 20, 1 << 20, 0), (60 << 20, 64 << 20, 56_000_000)])
def test_many_small_files_survive_a_change_of_quota(before, after, large, service, shell):
    service(version="1", quotas={"storageLimit": before})
    shell(f"cd /storage; for n in $(seq 4000); do echo >$n; done; head -c {large} /dev/zero | tr '\\0' x >large")
    service(version="2", quotas={"storageLimit": after})
    script = "ls /storage | wc -l; head -c 9000 /dev/urandom >/storage/more || echo full; rm /storage/*"
    assert shell(script, item="app:2").split() == ["4001", "full"]
    assert shell("head -c 9000 /dev/urandom >/storage/more && echo room", item="app:2") == "room\n"


def test_a_terminal_is_passed_on(cli, service):
    service()
    primary, secondary = pty.openpty()
    with cli.start("run", "app", "--", "tty", stdin=secondary, stdout=secondary, stderr=secondary) as process:
        assert os.read(primary, 100).startswith(b"/dev/pts/0")
    os.close(primary)
    os.close(secondary)
    assert process.returncode == 0


def test_an_image_cannot_name_any_program_as_its_runtime(cli, service):
    service(runtimes=[{"codename": "touch"}, {"codename": "/bin/true"}])
    assert "no runtime" in cli.fails(3, "run", "app", "--", "true")
    assert cli("run", "app", "--runtime", "runc", "--", "echo", "ran") == "ran\n"


def test_a_resource_brings_its_devices_mounts_groups_and_variables(cli, service, shell, tmp_path):
    (tmp_path / "devices").mkdir()
    os.mknod(tmp_path / "devices/zero", 0o20666, os.makedev(1, 5))
    (tmp_path / "shared").write_text("from the host\n")
    gpu = {"Name": "gpu", "groups": ["77"], "envs": ["GPU=1"], "devices": [f"{tmp_path}/devices:/dev/gpu"]}
    gpu["mounts"] = [{"destination": "/etc/shared", "source": f"{tmp_path}/shared", "options": ["ro"]}]
    (tmp_path / "resources.cfg").write_text(json.dumps([gpu]), "utf-16")
    cli.configure(resourcesConfigFile="resources.cfg")
    service(resources=[{"name": "gpu", "mode": "ro"}])
    script = "cat /etc/shared; echo $GPU $(id -G) $(head -c3 /dev/gpu/zero | wc -c)"
    assert shell(script) == shell(script, "--read-only") == "from the host\n1 0 77 3\n"
    service(resources=[{"name": "camera"}])
    assert "'camera': this node has none" in cli.fails(3, "run", "app", "--", "true")


@pytest.mark.needs("crun")
@pytest.mark.parametrize("runtime", ["runc", "crun"])
def test_output_to_a_socket_such_as_the_journals_comes_from_ocistore_and_can_be_opened_by_name(runtime, cli, service):
    service(config={"User": "app"})
    cli.configure(runtimes=[{"type": "crun", "config": {"executable": CRUN[0], "args": CRUN[1:]}}])
    script, (journal, ours) = "echo one >/dev/stdout; echo two >/dev/stderr; seq 99999", socket.socketpair()
    journal.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
    journal.settimeout(60)
    streams = {"stdin": subprocess.DEVNULL, "stdout": ours, "stderr": ours}
    with journal, ours, cli.start("run", "app", "--runtime", runtime, "--", "sh", "-c", script, **streams) as process:
        ours.close()
        said, senders = b"", set()
        while (message := journal.recvmsg(65536, 100))[0]:
            said += message[0]
            senders.add(struct.unpack_from("i", message[1][0][2])[0])
    assert (process.returncode, senders, len(said.split())) == (0, {process.pid}, 100_001)
    assert b"one\n" in said and b"two\n" in said
