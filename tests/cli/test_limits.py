"""Each limit that is quick to reach. The benchmark `limits` has all of them, with their time and memory."""

import pytest

from tests.kit.extremes import LIMITS


@pytest.mark.parametrize("name", [name for name, limit in LIMITS.items() if not limit.is_heavy])
def test_input_at_a_limit_is_taken_and_input_just_past_it_is_refused(name, cli, tmp_path):
    most, build, _ = LIMITS[name]
    for side in ("at", "past"):
        (tmp_path / side).mkdir()
    assert "limit" in cli.fails(1, *build(tmp_path / "past", cli, most + 1))
    cli(*build(tmp_path / "at", cli, most))
