"""The `apply` command: bring the store to a desired status, all of it or nothing, when its schedules allow."""

from contextlib import suppress
from functools import partial

from ocistore.aos.protocol.schedule import DEFAULT_TTL
from ocistore.aos.update.admission import admit
from ocistore.aos.update.codec import NO_REQUEST, load_deadline, load_request, load_state
from ocistore.aos.update.executor import Executor, Outcome
from ocistore.aos.update.in_force import damaged_items, latest_requests
from ocistore.aos.update.mend import mend
from ocistore.aos.update.message import Message, read_replies, read_request
from ocistore.aos.update.plan import refuse_change_of_type
from ocistore.aos.update.recorder import Recorder
from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.aos.update.state import Stage
from ocistore.aos.update.trial import recovered, tried_again
from ocistore.aos.update.turn import Turn
from ocistore.aos.update.verdicts import decide, is_supervised
from ocistore.cancellation import Cancelled
from ocistore.errors import NotFoundError, OcistoreError, StateError
from ocistore.spec.names import ItemName
from ocistore.store.health.verify import review_damage
from ocistore.store.records import Changes, WriteConflict
from ocistore.store.store import Store


class SupersededError(StateError):
    """The error of an update that a newer desired status has cancelled."""


class NoUpdateError(NotFoundError):
    """The error of going on with an update when none is under way."""


def apply(
    store: Store,
    source: str | Request | None = None,
    blob_urls: str | None = None,
    options: ApplyOptions = ApplyOptions(),  # noqa: B008  # It is frozen.
    *,
    trigger: bool = False,
    retry: bool = False,
) -> Outcome:
    """Apply the desired status in a file, at a URL, or in a request that has been read already.

    With no source, go on with the update under way, with further replies and other options where they are given.
    Either way, desired items that are damaged are fetched again. With `retry`, so is what has failed its trial.
    """
    replies = read_replies(blob_urls)
    store.layout.require_writable()
    try:
        with Turn(store) as turn:
            message = None
            if source is not None:  # One that cannot be read, or is refused, is not announced, and so cancels nothing.
                message = _opened(store, turn.read(partial(read_request, store, source, replies, options)))
                refuse_change_of_type(load_state(store.catalog), message.desired)
                admit(store, message)
                turn.announce(message.request.document)
            turn.wait()
            review_damage(store)
            if message:
                admit(store, message)  # A newer one may have been ahead in the queue.
            outcome = None
            while outcome is None:
                with suppress(WriteConflict):  # The agent has decided a trial meanwhile.
                    outcome = _carry_out(store, turn, message, replies, options, trigger=trigger, retry=retry)
            return outcome._replace(install=list(dict.fromkeys([*outcome.install, *_mend_the_rest(store, turn)])))
    except Cancelled:
        raise SupersededError("a newer desired status has cancelled this one") from None


def preview(
    store: Store, source: str | None, blob_urls: str | None, options: ApplyOptions, *, trigger: bool, retry: bool
) -> Outcome:
    """What `apply` would do."""
    replies = read_replies(blob_urls)
    is_idle = load_request(store.catalog) is None
    if source is not None:
        admit(store, message := _opened(store, read_request(store, source, replies, options)), dry_run=True)
        messages = [message]
    elif is_idle and retry:
        messages = _to_retry(store, replies, options)
    elif is_idle and (damaged := damaged_items(store.catalog)):
        return _mended([item.name for item in damaged])
    else:
        messages = [_opened(store, _under_way(store, replies, options))]
    executors = (Executor(store, each, trigger=trigger, retry=retry) for each in messages)
    return _together([each.outcome(plan := each.plan(), plan.waits) for each in executors])


def mend_damaged(store: Store) -> list[ItemName]:
    """Fetch the damaged desired items again, and leave any update under way alone."""
    with suppress(Cancelled), Turn(store) as turn:
        turn.wait()
        review_damage(store)
        return mend(store, turn, b"", ApplyOptions())
    return []


def _carry_out(
    store: Store,
    turn: Turn,
    message: Message | None,
    replies: bytes,
    options: ApplyOptions,
    *,
    trigger: bool,
    retry: bool,
) -> Outcome:
    if message:
        messages = [message]
    elif load_request(store.catalog) is None and retry:
        messages = _to_retry(store, replies, options)
    elif load_request(store.catalog) is None and damaged_items(store.catalog):
        return _mended(mend(store, turn, replies, options))
    else:
        messages = [_resume(store, replies, options)]
    if retry:
        _try_again_in_force(store)
    outcomes = []
    for each in messages:
        turn.resume(each.request.document)
        outcomes.append(Executor(store, each, trigger=trigger, retry=retry).run(turn))
    return _together(outcomes)


def _together(outcomes: list[Outcome]) -> Outcome:
    """One outcome for several requests, each of which has had types of item of its own."""
    return Outcome(
        install=[name for each in outcomes for name in each.install],
        keep=[name for each in outcomes for name in each.keep],
        retire=[name for each in outcomes for name in each.retire],
        download=sum(each.download for each in outcomes),
        waiting=next((each.waiting for each in outcomes if each.waiting), None),
        postponed=[name for each in outcomes for name in each.postponed],
        refused=tuple(name for each in outcomes for name in each.refused),
    )


def _mended(names: list[ItemName]) -> Outcome:
    return Outcome(names, [], [], 0, None, [])


def _to_retry(store: Store, replies: bytes, options: ApplyOptions) -> list[Message]:
    """The latest desired statuses that name the items which were taken back."""
    state, latest = load_state(store.catalog), latest_requests(store.catalog)
    if not state.failures:
        raise NoUpdateError("nothing has failed its trial, so there is nothing to retry")
    in_force, messages = {item.name for item in state.reached}, []
    types = (each.item.type for each in state.failures if each.item.name not in in_force)
    for request in dict.fromkeys(latest[kind] for kind in types if kind in latest):
        messages.append(message := Message.open(request.with_further(replies, options)))
        if any(latest.get(kind, request) != request for kind in message.desired.lists):
            raise StateError("a later desired status has replaced a part of the one that failed; name one to retry")
    return messages


def _try_again_in_force(store: Store) -> None:
    """For items that had no version to go back to."""
    state = load_state(store.catalog)
    names = {each.item.name for each in state.failures} & {item.name for item in state.reached}
    if names and not decide(
        store, state, partial(tried_again if is_supervised(store.catalog) else recovered, names=names)
    ):
        raise WriteConflict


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
