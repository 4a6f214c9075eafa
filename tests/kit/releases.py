"""The first release itself, from the project's history."""

import subprocess
import sys
from pathlib import Path

from tests.kit.commands import Cli

FIRST = "1438f3a548f2759b387ba42f97a98beacc1566c3"
TOP = Path(__file__).parents[2]


def check_out(directory, *paths):
    """Returns False if this copy of the project has no history."""
    archive = subprocess.run(["git", "-C", TOP, "archive", FIRST, *paths], capture_output=True, timeout=60, check=False)
    if not archive.returncode:
        directory.mkdir(exist_ok=True)
        subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, timeout=60, check=True)
    return not archive.returncode


class FirstCli(Cli):
    """The command line of the package that is checked out in `source`, on the store and the settings of another."""

    def __init__(self, source, other):
        super().__init__(other.root)
        self.source, self.config = source, other.config

    def command(self, *arguments):
        return ["env", f"PYTHONPATH={self.source}", sys.executable, "-P", *super().command(*arguments)[1:]]
