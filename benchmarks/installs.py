"""Installing as a user does, and then doing what the README and the manual say first."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks import peers
from benchmarks.measure import HOME, disk_usage, run, scratch, target
from tests.kit.images import Layout, busybox_layer
from tests.kit.networks import own_network
from tests.kit.releases import TOP

SERVERS = {
    "containerd": (("containerd", "serve", "--socket", "socket"), "serving snapshots"),
    "fleet": (("fleet", "--dir", "fleet", "serve"), "serving"),
    "fleet,postgres": (
        ("fleet", "--dir", "pg", "serve", "--database", "postgresql://localhost/none"),
        "the database has",
    ),
    "fleet,s3": (("fleet", "--dir", "s3", "serve", "--blobs", "s3://none"), "not connect"),
}
"""For each extra, a command that needs it, and what that says first. The last two have no server to reach here."""


def _pythons():
    """The oldest that we support is Debian 12's own. The newest comes from conda-forge."""
    if not (HOME / "python").exists() and shutil.which("micromamba"):
        run(
            "micromamba",
            "create",
            "--quiet",
            "--yes",
            "--prefix",
            HOME / "python",
            "--channel",
            "conda-forge",
            "python",
        )
    return [each for each in (Path(sys.base_prefix, "bin/python3"), HOME / "python/bin/python3") if each.exists()]


def _first_words(command, work):
    variables = {"AWS_ENDPOINT_URL": "http://localhost", "AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "a"}
    with (
        open(work / "log", "w") as log,
        subprocess.Popen(command, cwd=work, stderr=log, env=os.environ | variables) as server,
    ):
        try:
            return peers.wait_for(lambda: (said := (work / "log").read_text()).endswith("\n") and said)
        finally:
            server.terminate()


def _surprises(program, extra, work):
    command, layout = (program, "--root", work / "store", "--config", work / "settings.json"), Layout(work / "layout")
    (work / "settings.json").write_text('{"runtimeDir": "run", "mountPath": "images"}')
    layout.tag(layout.manifest(busybox_layer()))
    steps = [
        (("import", layout, "app:1"), "Installed app:1"),
        (("run", "app:1", "--", "cat", "/etc/motd"), "from the image"),
        (("mount",), "Mounted"),
        (("umount",), "Unmounted"),
        (("export", "app:1", f"squashfs:{work}/out"), "Wrote"),
        (("install-units", work / "units"), "ocistore-agent.service"),
    ]
    for arguments, words in steps:
        result = subprocess.run(
            [*command, *arguments], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
        )
        if result.returncode or result.stderr or words not in result.stdout:
            yield f"{arguments[0]}: {result.stdout}{result.stderr}"
    for needed, (arguments, words) in SERVERS.items():
        said = _first_words([*command, *arguments], work)
        is_there = set(needed.split(",")) <= set(extra.split(","))
        if "Traceback" in said or (words if is_there else "pip install") not in said:
            yield f"{' '.join(arguments)}: {said}"


def installs(_rounds):
    """From a wheel and from a git URL, with no extra and with each, on the oldest and the newest Python."""
    surprises = []
    os.environ.pop("PYTHONPATH", None)  # It would hide what is installed.
    with scratch() as built:
        run("git", "clone", "--quiet", TOP, built / "clone")
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", built, built / "clone")
        sources = {"the wheel": next(built.glob("*.whl")).as_uri(), "git": f"git+file://localhost{built}/clone"}
        for python, (label, source), extra in itertools.product(_pythons(), sources.items(), ("", *SERVERS)):
            with scratch() as work:
                run(python, "-m", "venv", work / "venv")
                run(work / "venv/bin/pip", "install", "--quiet", f"ocistore[{extra}] @ {source}")
                with own_network():
                    found = list(_surprises(work / "venv/bin/ocistore", extra, work))
                version, size = run(python, "--version").strip(), disk_usage(work / "venv")
            print(f"  {version}, {label}, [{extra}]: {size:.0f} MB", *(f"\n    {each}" for each in found), flush=True)
            surprises += found
    target("surprises", len(surprises), at_most=0)


BENCHMARKS = {"installs": installs}
