"""A few rounds of kills and power cuts. The benchmark `outages` has 200."""

import json
import sys

import pytest

from tests.kit.commands import run
from tests.kit.networks import NEEDED


@pytest.mark.privileged(*NEEDED, "openssl", "flock")
def test_a_unit_ends_on_one_whole_version_running_once(tmp_path):
    outcomes = json.loads(run(sys.executable, "-m", "tests.kit.outages", tmp_path, 3, 4))
    assert sum(outcomes.values()) == 4 and any("power cut" in each for each in outcomes)
