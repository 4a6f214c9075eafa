"""Every example in the README and the manual, run as it is written."""

import subprocess
import sys
from pathlib import Path

from benchmarks import images
from benchmarks.examples.manual import PAGES, examples_of
from benchmarks.examples.scenes import SCENES
from benchmarks.measure import scratch, target

ELSEWHERE = {
    "first-steps.md": "tests/cli/test_first_steps.py",
    "scripts/": "whoever runs them",
    "sudo apt-get": "whoever installs on a device",
    "sudo ln": "whoever installs on a device",
    "pip install": "installs",
    "sudo python3": "installs",
    "sudo /opt/ocistore": "installs",
    "sudo systemctl": "systemd",
    "systemctl": "systemd",
}
"""Pages, and the first words of commands, that are left to another trial: they install, or need systemd."""


def examples(_rounds):
    """Each command and file that the manual shows, on a make-believe machine with a registry and a web server."""
    images.os_image("new")
    done, failures = set(), 0
    for name in SCENES:
        with scratch(Path("/tmp")) as work:
            apart = "unshare", "--mount", "--net", "--pid", "--fork", "--mount-proc", "--kill-child", "sh", "-c"
            command = *apart, '"$@"; exit', "init", sys.executable, "-m", "benchmarks.examples", name, work
            failures += bool(subprocess.run(command, stdin=subprocess.DEVNULL, timeout=1800, check=False).returncode)
            done |= set((work / "done").read_text().splitlines())
    left = [
        each
        for page in PAGES
        for each in examples_of(page)
        if each.place not in done and page not in ELSEWHERE and not each.text.startswith(tuple(ELSEWHERE))
    ]
    print(f"  {len(done)} were run", *(f"\n    not {each.place}: {each.text.splitlines()[0]}" for each in left))
    target("scenes that failed, and examples that none runs", failures + len(left), at_most=0)


BENCHMARKS = {"examples": examples}
