"""A seeded few of the faults that the benchmark `damage` goes through."""

import json
import sys
from pathlib import Path

import pytest

from tests.kit.commands import run


@pytest.mark.privileged("gcc", "openssl", "mksquashfs", "mkfs.ext4")
@pytest.mark.parametrize(("kind", "seed", "count"), [("files", 1, 8), ("files", 2, 8), ("writes", 1, 60)])
def test_no_fault_gives_a_traceback_or_a_wrong_byte_or_costs_another_item(kind, seed, count, tmp_path):
    command = sys.executable, "-m", "tests.kit.damage", tmp_path, kind, seed, count
    outcome = json.loads(run(*command, cwd=Path(__file__).parents[2]))
    assert outcome["problems"] == {} and outcome["tried"] == count and outcome["healed"] > count / 4
