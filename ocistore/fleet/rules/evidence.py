"""What a unit's report says of the versions that it has been given."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ocistore.aos.protocol.own_keys import LOG_ENDS
from ocistore.fleet.documents import Plan, Report
from ocistore.fleet.rules.batches import Version
from ocistore.fleet.rules.states import Health, Outcome, PendingStatus
from ocistore.spec.versions import version_key

_STATUSES = {
    "downloading": PendingStatus.DOWNLOADING,
    "pending": PendingStatus.DOWNLOADED,
    "installing": PendingStatus.INSTALLING,
    "installed": PendingStatus.INSTALLED,
}
_STOCK_ITEMS = 64
_REJECTING = 10, 12
"""AosCore's codes for a bad checksum or signature, and for what it does not support."""
_PARTICULARS = re.compile(r"\b[0-9a-f][0-9a-f-]{11,}\b|\b[0-9][0-9,:TZ-]{3,}[0-9Z]\b(\.[0-9]+Z?)?")


class Evidence(NamedTuple):
    """How one version is doing on a unit."""

    status: PendingStatus
    error: str = ""
    is_healthy: bool = False
    is_taken_back: bool = False
    """Whether it has been, for no fault of its own."""
    is_excused: bool = False
    """Whether a failure may yet pass, and so does not count in a campaign: the unit is mending it, or judging it."""

    @property
    def has_failed(self) -> bool:
        return self.status in (PendingStatus.ERROR, PendingStatus.REJECTED)


class Standing(NamedTuple):
    """How a campaign is doing on a unit that has been told."""

    outcome: Outcome = Outcome.OPEN
    healthy_since: float | None = None
    error: str = ""
    """Why it has failed; or, while it is open, why its version was once taken back."""


def evidence_of(version: Version, plan: Plan, sequence: int, report: Report) -> Evidence:
    """A stock unit calls an item installed even if its instances have failed, so they are looked at too."""
    name = version.item_id, version.version
    item = next((each for each in report.items if (each.id, each.version) == name), None)
    instances = [each for each in report.instances if (each.item, each.version) == name]
    if item and item.state == "failed" and item.id in report.taken_back:
        return Evidence(PendingStatus.PENDING, item.error or "it was taken back", is_taken_back=True)
    if item and item.state == "failed":
        status = PendingStatus.REJECTED if item.code in _REJECTING else PendingStatus.ERROR
        return Evidence(status, item.error or "the unit reports it failed", is_excused=item.id in report.damaged)
    if failed := next((each for each in instances if each.state == "failed"), None):
        is_on_trial = bool(report.sequence) and item is not None and item.state == "installing"
        error = failed.error or "the unit reports an instance failed"
        return Evidence(PendingStatus.ERROR, error, is_excused=is_on_trial or failed.item in report.damaged)
    if item is None or item.state not in _STATUSES:
        if report.refusal and report.refused_sequence == sequence:
            return Evidence(PendingStatus.REJECTED, report.refusal)
        is_too_much = len(plan.items) > _STOCK_ITEMS and not report.sequence
        return Evidence(PendingStatus.TO_BE_INSTALLED, f"a stock unit takes at most {_STOCK_ITEMS} items" * is_too_much)
    planned = sum(each.number or 1 for each in plan.instances if each.item == version.item_id)
    are_well = len(instances) >= planned and all(each.state == "active" or each.has_completed for each in instances)
    return Evidence(_STATUSES[item.state], item.error, item.state == "installed" and are_well)


def standing_after(before: Standing, evidence: Collection[Evidence], now: float) -> Standing:
    """A failure stands, and undoes a success. Whether it has been healthy for long enough is for the clock to say."""
    if before.outcome is Outcome.FAILED:
        return before
    if failure := next((each for each in evidence if each.has_failed and not each.is_excused), None):
        return Standing(Outcome.FAILED, None, failure.error)
    if before.outcome is Outcome.SUCCEEDED:
        return before
    is_healthy = all(each.is_healthy for each in evidence)
    since = (now if before.healthy_since is None else before.healthy_since) if is_healthy else None
    return Standing(Outcome.OPEN, since, next((each.error for each in evidence if each.is_taken_back), before.error))


def health_of(evidence: Collection[Evidence]) -> Health:
    """Of a unit that is online, by all the versions that it has been given."""
    if any(each.has_failed for each in evidence):
        return Health.FAILING
    return Health.HEALTHY if all(each.is_healthy for each in evidence) else Health.UPDATING


def cause_of(error: str) -> str:
    """An error without what differs from unit to unit: the end of a log, ids, times and amounts."""
    return _PARTICULARS.sub("…", error.partition(LOG_ENDS)[0])


def installed_version(item_id: str, report: Report) -> str | None:
    """The one whose instances run, if several are installed."""
    running = {each.version for each in report.instances if each.item == item_id}
    installed: Iterable[str] = (
        each.version for each in report.items if each.id == item_id and each.state == "installed"
    )
    return max(installed, key=lambda version: (version in running, version_key(version)), default=None)
