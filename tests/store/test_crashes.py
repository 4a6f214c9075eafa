import json
import sys
from pathlib import Path

import pytest

from tests.kit.commands import run


@pytest.mark.privileged("mkfs.ext4")
@pytest.mark.parametrize("seed", [1, 2])
def test_each_item_is_whole_or_absent_after_sigkill_and_power_cuts(tmp_path, seed):
    rounds = json.loads(
        run(sys.executable, "-m", "tests.kit.crashes", tmp_path, seed, 70, cwd=Path(__file__).parents[2])
    )
    assert sum(rounds.values()) == 70
    assert rounds["import, power cut during it"] and rounds["import, SIGKILL during it"]
    assert any("while punching" in each for each in rounds) and any("while repacking" in each for each in rounds)
