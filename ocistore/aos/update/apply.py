"""The `apply` command: bring the store to a desired status, all of it or nothing, when its schedules allow."""

from contextlib import suppress
from functools import partial

from ocistore.aos.protocol.schedule import DEFAULT_TTL
from ocistore.aos.update.codec import NO_REQUEST, load_deadline, load_request, load_state
from ocistore.aos.update.executor import Executor, Outcome
from ocistore.aos.update.in_force import damaged_items
from ocistore.aos.update.mend import mend
from ocistore.aos.update.message import Message, read_replies, read_request
from ocistore.aos.update.plan import refuse_change_of_type
from ocistore.aos.update.recorder import Recorder
from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.aos.update.state import Stage
from ocistore.aos.update.turn import Turn
from ocistore.cancellation import Cancelled
from ocistore.errors import NotFoundError, OcistoreError, StateError
from ocistore.spec.names import ItemName
from ocistore.store.health.verify import review_marks
from ocistore.store.records import Changes
from ocistore.store.store import Store


class SupersededError(StateError):
    """The error of an update that a newer desired status has cancelled."""


class NoUpdateError(NotFoundError):
    """The error of going on with an update when none is under way."""


def apply(
    store: Store,
    source: str | None = None,
    blob_urls: str | None = None,
    options: ApplyOptions = ApplyOptions(),  # noqa: B008  # It is frozen.
    *,
    trigger: bool = False,
    dry_run: bool = False,
) -> Outcome:
    """Apply the desired status in a file or at a URL.

    With no source, go on with the update under way, with further replies and other options where they are given.
    Either way, desired items that are damaged are fetched again.
    """
    replies = read_replies(blob_urls)
    if dry_run:
        if source is None and load_request(store.catalog) is None and (damaged := damaged_items(store.catalog)):
            return Outcome([item.name for item in damaged], [], [], 0, None, [])
        request = (
            _under_way(store, replies, options) if source is None else read_request(store, source, replies, options)
        )
        plan = Executor(store, _opened(store, request), trigger=trigger).plan()
        return Outcome.of(plan, plan.waits)
    store.layout.require_writable()
    try:
        with Turn(store) as turn:
            message = None
            if source is not None:  # One that cannot be read is not announced, and so cancels nothing.
                message = _opened(store, turn.read(partial(read_request, store, source, replies, options)))
                refuse_change_of_type(load_state(store.catalog), message.desired)
                turn.announce(message.request.document)
            turn.wait()
            review_marks(store)
            if message is None:
                if load_request(store.catalog) is None and damaged_items(store.catalog):
                    return Outcome(mend(store, turn, replies, options), [], [], 0, None, [])
                message = _resume(store, replies, options)
                turn.resume(message.request.document)
            outcome = Executor(store, message, trigger=trigger).run(turn)
            return outcome._replace(install=list(dict.fromkeys([*outcome.install, *_mend_the_rest(store, turn)])))
    except Cancelled:
        raise SupersededError("a newer desired status has cancelled this one") from None


def mend_damaged(store: Store) -> list[ItemName]:
    """Fetch the damaged desired items again, and leave any update under way alone."""
    with suppress(Cancelled), Turn(store) as turn:
        turn.wait()
        review_marks(store)
        return mend(store, turn, b"", ApplyOptions())
    return []


def _opened(store: Store, request: Request) -> Message:
    message = Message.open(request)
    for warning in message.desired.warnings:
        store.progress.note(warning)
    return message


def _mend_the_rest(store: Store, turn: Turn) -> list[ItemName]:
    """Items that the desired status has no list for, or whose successors wait. It stands whatever happens here."""
    try:
        return mend(store, turn, b"", ApplyOptions())
    except OcistoreError as error:
        store.progress.note(f"a damaged item cannot be fetched again now: {error}")
    except Cancelled:
        pass
    return []


def _under_way(store: Store, replies: bytes, options: ApplyOptions) -> Request:
    request = load_request(store.catalog)
    if request is None:
        raise NoUpdateError("no update is under way; name a desired status")
    return request.with_further(replies, options)


def _resume(store: Store, replies: bytes, options: ApplyOptions) -> Message:
    """The update under way. If it can no longer be read, as when a key has gone, the unit status says so."""
    try:
        return Message.open(_under_way(store, replies, options))
    except NoUpdateError:
        store.catalog.commit({}, Changes(notes=NO_REQUEST))  # An earlier release leaves the deadline behind.
        raise
    except OcistoreError as error:
        if replies or options != ApplyOptions():  # Then the mistake may be the user's, and not the unit's.
            raise
        recorder = Recorder(store)
        state = recorder.initial
        if store.catalog.now() > (load_deadline(store.catalog) or state.began + DEFAULT_TTL):
            raise recorder.time_out(state) from None
        unfinished = (item.name for item in state.pending if item.stage is not Stage.INSTALLED)
        recorder.save_failure(state.failed(error, unfinished), retry=True)
        raise
