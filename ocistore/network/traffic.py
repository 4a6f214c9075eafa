"""The count of each day's traffic. The kernel counts and enforces; the catalog carries the count over a reboot."""

import time
from collections.abc import Mapping
from contextlib import suppress

from ocistore.errors import OcistoreError
from ocistore.linux.network import Traffic
from ocistore.network.roster import Roster
from ocistore.spec.duration import DAY
from ocistore.store.clock import is_believable
from ocistore.store.records import Changes
from ocistore.store.store import Store

_NOTE = "traffic"
_WRITES_PER_LIMIT = 20
"""The count reaches the flash each time that this part of a limit has been used. A power cut forgets no more."""


def counted(store: Store, roster: Roster, in_kernel: Mapping[str, Traffic]) -> Roster:
    """The roster with today's count, which is the highest that anyone has. A new day starts at nothing."""
    day, saved = _saved(store)
    now, last = time.time(), roster.day or day
    today = _dated_day(now, last) if is_believable(now) else _undated_day(store, last)
    counts = [*([saved] if day == today else ()), *((roster.used, in_kernel) if roster.day == today else ())]
    used: dict[str, Traffic] = {}
    for key, traffic in (pair for count in counts for pair in count.items()):
        used[key] = Traffic(*map(max, traffic, used.get(key, Traffic())))
    return roster._replace(day=today, used=used)


def save_count(store: Store, roster: Roster, *, exactly: bool) -> None:
    """Unless it is wanted `exactly`, it is written only if it has come far enough."""
    day, saved = _saved(store)
    saved = saved if day == roster.day else {}
    used = {key: traffic for key, traffic in roster.used.items() if any(traffic)}
    has_come_far = any(
        limit and now > then and (now - then >= limit / _WRITES_PER_LIMIT or now >= limit)
        for member in roster.members
        for limit, now, then in zip(
            member.limits, *(count.get(member.peer.id, Traffic()) for count in (used, saved)), strict=True
        )
    )
    if has_come_far or (exactly and used and used != saved):
        note = store.catalog.note(_NOTE)
        began = note["began"] if note and day == roster.day else store.catalog.now()
        with suppress(OcistoreError):  # On a read-only disk the limits hold until the next boot.
            store.catalog.commit({}, Changes(notes={_NOTE: {"day": roster.day, "began": began, "used": used}}))


def _saved(store: Store) -> tuple[str, dict[str, Traffic]]:
    note = store.catalog.note(_NOTE) or {"day": "", "used": {}}
    return note["day"], {key: Traffic(*pair) for key, pair in note["used"].items()}


def _dated_day(now: float, last: str) -> str:
    """A clock that is set back a little, or another time zone, gives no second allowance."""
    today, soon = (time.strftime("%F", time.localtime(each)) for each in (now, now + 2 * DAY))
    return last if today < last <= soon else today


def _undated_day(store: Store, last: str) -> str:
    """While the clock is in 1970, the last day goes on until it has had 24 hours by the store's own."""
    note, now = store.catalog.note(_NOTE), store.catalog.now()
    is_over = note and note["day"] == last and now - note["began"] >= DAY
    return f"day {now // DAY:.0f}" if is_over or not last else last
