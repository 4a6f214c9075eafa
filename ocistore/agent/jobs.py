"""The program in which the agent's heavier work runs, so that the agent itself stays small and keeps watching.

The settings and the job come on standard input, and the result or the error goes to standard output, both pickled.
Notes go to standard error. A job outlives an agent that is killed, so that it leaves nothing half done.
"""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from enum import StrEnum, auto
from typing import Any

from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.errors import OcistoreError, escaped, system_errors
from ocistore.progress import Progress
from ocistore.spec.names import ItemName
from ocistore.store.locks import named_lock
from ocistore.store.store import Store


class Job(StrEnum):
    """What the program is to do."""

    START = auto()
    STOP = auto()
    REMOVE = auto()
    VERIFY = auto()
    HAND_OVER = auto()
    APPLY = auto()
    STATUS_NAMES = auto()
    REQUEST_CERTIFICATES = auto()
    INSTALL_CERTIFICATES = auto()


class _Printing(Progress):
    """The progress of a job, whose notes go to the agent's log."""

    def note(self, message: str) -> None:
        with suppress(OSError):  # The agent has gone.
            os.write(2, f"{escaped(message)}\n".encode())


def main() -> None:
    settings, agent, lock, job, arguments = pickle.load(sys.stdin.buffer)
    try:
        with (
            system_errors(),
            closing(Store(settings, _Printing())) as store,
            named_lock(store.layout, lock) if lock else nullcontext(),
        ):
            # The next agent has waited for the lock, and has found things as they were without us.
            result = _function(job)(store, *arguments) if os.getppid() == agent else None
    except OcistoreError as error:
        result = error
    sys.stdout.buffer.write(pickle.dumps(result))


def _function(job: Job) -> Callable[..., Any]:
    """Each is imported only when it is needed."""
    if job in (Job.START, Job.STOP, Job.REMOVE):
        from ocistore.agent import launcher

        return launcher.start if job == Job.START else launcher.stop if job == Job.STOP else launcher.remove
    if job == Job.HAND_OVER:
        from ocistore.agent.components.handlers import hand_over

        return hand_over
    if job in (Job.REQUEST_CERTIFICATES, Job.INSTALL_CERTIFICATES):
        from ocistore.agent.link import certificates

        return certificates.requests_for if job == Job.REQUEST_CERTIFICATES else certificates.install
    return _verify if job == Job.VERIFY else _apply if job == Job.APPLY else _status_names


def _verify(store: Store, name: ItemName) -> bool:
    """Returns whether the item is whole. Its instances' volumes are repaired, if they are damaged and not in use."""
    from ocistore.runtime.volume_check import check_volumes
    from ocistore.store.health.verify import verify

    os.nice(5)
    items = list(filter(None, [store.catalog.by_name(name)]))
    is_whole = not verify(store, items)
    for damage in check_volumes(store, items, repair=True):
        store.progress.note(damage.problem)
    return is_whole


def _apply(store: Store, request: Request) -> str:
    """Returns what has come of it, for the log."""
    from ocistore.aos.update.apply import SupersededError, apply
    from ocistore.aos.update.codec import load_state

    store.catalog.check(afresh=True)
    before = load_state(store.catalog).reached
    try:
        outcome = apply(store, request)
    except SupersededError:
        return ""
    parts = {
        "installed": [name for name in outcome.install if name not in outcome.postponed],
        "retired": [name for name in outcome.retire if name not in outcome.postponed],
        "left out, as rolled back,": list(outcome.refused),
    }
    state = load_state(store.catalog)
    labels = {each.name: each.label for each in (*before, *state.reached, *(each.item for each in state.failures))}
    said = [
        f"{verb} {', '.join(labels.get(each, str(each)) for each in names)}" for verb, names in parts.items() if names
    ]
    return "; ".join([*said, *([f"waiting for {outcome.waiting}"] if outcome.waiting else ())])


def _status_names(store: Store, options: ApplyOptions) -> list[str]:
    """What this unit may be called in the name of a published status. Reading its keys shows that they are there."""
    from ocistore.crypto.keys import common_name_of, load_certificates, load_key

    if options.key:
        load_key(options.key)
    if options.ca:
        load_certificates(options.ca)
    certified = [common_name_of(load_certificates(options.cert)[0])] if options.cert else []
    stems = [os.path.splitext(os.path.basename(path))[0] for path in (options.cert or options.key,) if path]
    return list(dict.fromkeys(filter(None, (store.settings.system_id, *certified, *stems))))


if __name__ == "__main__":
    main()
