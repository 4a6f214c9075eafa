"""A campaign's phases: which unit is in which, and the stop rules."""

import hashlib
import math
from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import NamedTuple

from ocistore.fleet.documents import StopRules
from ocistore.fleet.rules.states import Strategy

_NAMES = {Strategy.CANARY: ["SMALL", "BIG"], Strategy.BLUE_GREEN: ["BLUE", "GREEN"]}
_ROUNDING = 1e-9


class Candidate(NamedTuple):
    """A unit in one of a campaign's sets."""

    id: str
    first_set: int
    """The position, among the campaign's sets, of the first that it is in."""
    is_validating: bool
    is_online: bool
    is_eligible: bool
    """Whether the campaign has anything for it."""


class Counts(NamedTuple):
    """The units of one phase, without those that the campaign has nothing for."""

    units: int = 0
    told: int = 0
    succeeded: int = 0
    failed: int = 0


class Verdict(Enum):
    """What the stop rules say of a phase."""

    WAITS = auto()
    PASSES = auto()
    FAILS = auto()


def phase_names(strategy: Strategy, set_titles: Sequence[str]) -> list[str]:
    return _NAMES.get(strategy, list(set_titles))


def split(strategy: Strategy, canary_share: float, candidates: Collection[Candidate], seed: str) -> dict[str, int]:
    """Each unit's phase, at the start. The first gets the validation units, and then by lot those that are online."""
    phases = {each.id: late_phase(strategy, each) for each in candidates}
    if strategy is not Strategy.ROLLOUT:
        eligible = sorted(
            (each for each in candidates if each.is_eligible),
            key=lambda each: (
                not each.is_validating,
                not each.is_online,
                hashlib.sha256(f"{seed}{each.id}".encode()).digest(),
            ),
        )
        share = canary_share if strategy is Strategy.CANARY else 0.5
        phases |= {each.id: 0 for each in eligible[: math.ceil(share * len(eligible) - _ROUNDING)]}
    return phases


def late_phase(strategy: Strategy, candidate: Candidate) -> int:
    """The phase of a unit that joins after the start."""
    return candidate.first_set if strategy is Strategy.ROLLOUT else 0 if candidate.is_validating else 1


def judge_phase(counts: Counts, rules: StopRules) -> Verdict:
    """Of a phase that has begun."""
    if _is_above(counts.failed, rules.error_rate * counts.units):
        return Verdict.FAILS
    if not counts.units:
        return Verdict.PASSES
    has_quorum = counts.told and not _is_above(rules.quorum * counts.units, counts.told)
    if not has_quorum or counts.succeeded + counts.failed < counts.told:
        return Verdict.WAITS
    return Verdict.FAILS if _is_above(counts.failed, rules.error_rate * counts.told) else Verdict.PASSES


def judge_passed_phase(counts: Counts, rules: StopRules) -> Verdict:
    """It stays passed, unless later failures are more than all of its units allow."""
    return Verdict.FAILS if _is_above(counts.failed, rules.error_rate * counts.units) else Verdict.PASSES


def _is_above(value: float, limit: float) -> bool:
    return value > limit + _ROUNDING
