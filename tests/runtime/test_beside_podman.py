"""The same image and flags give the same process, files, owners and exit code as in podman."""

import subprocess

import pytest

from tests.kit.images import busybox_layer
from tests.kit.tars import directory, file, symlink, tar

pytestmark = pytest.mark.privileged("podman", "runc", "busybox")
FILES = tar(
    directory("data", 0o750, uid=1000, gid=1001),
    file("data/seed", "seed\n", uid=1000),
    file("data/tool", "#!/bin/sh\n", 0o755),
    symlink("link", "data"),
    directory("run"),
    directory("run/app", uid=1000),
    file("bin/show", '#!/bin/sh\nprintf "[%s]" "$@"\n', 0o755),
    file("bin/plain", "not a program"),
)
WHO = "id -un; id -u; id -gn; id -g; id -G; pwd; echo $HOME; [ $PWD = / ] || stat -c '%u:%g %a' .; umask"
VARIABLES = "env | grep -v -e ^AOS_ -e ^container= -e ^HOSTNAME= | sort"


def sh(script, *flags, **config):
    return {"Cmd": ["sh", "-c", script], **config}, flags, ()


CASES = {
    "no user": sh(WHO),
    "a name": sh(WHO, User="app"),
    "a uid": sh(WHO, User="1000"),
    "a name and a group": sh(WHO, User="app:video"),
    "a uid and a gid": sh(WHO, User="1000:44"),
    "an unknown uid": sh(WHO, User="4242", WorkingDir="/tmp"),
    "an unknown uid and gid": sh(WHO, User="4242:4343", WorkingDir="/tmp"),
    "a working directory that is missing": sh(WHO, User="app", WorkingDir="/new"),
    "a working directory behind a link": sh("pwd -P; ls", WorkingDir="/link"),
    "no variables": sh(VARIABLES),
    "variables": sh(VARIABLES, Env=["A=1=2", "EMPTY=", "PATH=/bin", "HOME=/data", "A2= x ", "EMPTY=not"]),
    "--env": sh(VARIABLES, "-e", "A=flag", "--env", "B=", "-e", "NOT_SET_HERE", Env=["A=image", "B=image"]),
    "--user and --workdir": sh(WHO, "--user", "app:0", "--workdir", "/data", User="root", WorkingDir="/tmp"),
    "--hostname": sh("hostname; cat /etc/hostname | tr -d '\\n'; echo $HOSTNAME; hostname -i", "--hostname", "edge"),
    "localhost": sh("ping -4 -c1 localhost | head -1"),
    "a volume": sh("stat -c '%u:%g %a' /data /data/seed; cat /data/seed", User="app", Volumes={"/data": {}}),
    "a new volume": sh("touch /a/b/c; stat -c '%u:%g %a' /a/b", User="app", Volumes={"/a/b": {}}),
    "a volume behind a link": sh("echo > /link/new; ls /data", "--read-only", Volumes={"/link": {}}),
    "--read-only": sh("for d in / /run /run/app /tmp /var/tmp /dev/shm; do touch $d/x; echo $?; done", "--read-only"),
    "chroot": sh("chroot / true; echo $?"),
    "an exit code": sh("exit 42"),
    "entrypoint and cmd": ({"Entrypoint": ["show", "a"], "Cmd": ["b c", ""]}, (), ()),
    "a cleared entrypoint": ({"Entrypoint": [], "Cmd": ["show", "b"]}, (), ()),
    "arguments with a dash": ({"Entrypoint": ["show"], "Cmd": ["b"]}, (), ("--port", "7")),
    "--entrypoint": ({"Entrypoint": ["false"], "Cmd": ["b"]}, ("--entrypoint", "show"), ()),
    "--entrypoint as a list": ({"Entrypoint": ["false"]}, ("--entrypoint", '["show", "a"]'), ("b",)),
    "an empty --entrypoint": ({"Entrypoint": ["false"]}, ("--entrypoint", ""), ("show", "b")),
    "a command that is missing": ({"Cmd": ["missing"]}, (), ()),
    "a file that is not executable": ({"Cmd": ["/bin/plain"]}, (), ()),
    "a command out of reach": ({"Cmd": ["/data/tool"], "User": "77:77"}, (), ()),
    "an empty --user": sh("id -u", "--user", "", User="app"),
    "a directory as the command": ({"Cmd": ["/data"]}, (), ()),
}


@pytest.mark.parametrize("case", CASES)
def test_a_container_does_the_same(case, cli, image, podman):
    config, flags, arguments = CASES[case]
    source = image(busybox_layer(), FILES, config={"config": config})
    cli("import", source, "app:1")
    name = podman("pull", "-q", f"oci:{source}:1").strip()
    # The machine may not allow podman's own limits.
    plain = "--rm", "--network=none", "--http-proxy=false", "--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"
    command = [*map(str, podman.args), "run", *plain, *flags, name, *arguments]
    theirs = subprocess.run(command, capture_output=True, timeout=120, check=False)
    assert theirs.returncode != 125, theirs.stderr
    ours = cli.attempt("run", "app", *flags, "--", *arguments)
    assert (ours.stdout.decode(), ours.returncode) == (theirs.stdout.decode(), theirs.returncode), ours.stderr
