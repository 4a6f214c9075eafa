"""The walk-through in the manual, run as it is written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.kit.commands import run

TOP = Path(__file__).parents[2]


def general(text):
    """Without the sizes, digests and platform, which differ from machine to machine."""
    return re.sub(r"\b[0-9a-f]{12}\b|[\d.]+ [kM]B|linux/\w+", "#", text).split()


@pytest.mark.privileged("busybox", "runc")
def test_each_command_prints_what_the_page_shows(tmp_path):
    page = "".join(re.findall(r"```console\n(.*?)```", (TOP / "docs/first-steps.md").read_text(), re.DOTALL))
    commands, shown = re.findall(r"^\$ (.*)", page, re.MULTILINE), re.sub(r"^\$ .*", "", page, flags=re.MULTILINE)
    run(sys.executable, TOP / "scripts/demo_files.py", "image", tmp_path / "busybox")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = "\n".join(["exec 2>&1", *commands])
    assert general(run("bash", "-c", script, cwd=tmp_path, env=environment, stdin=subprocess.DEVNULL)) == general(shown)
