"""Fetching damaged desired items again. It changes nothing else, so it waits for no schedule."""

from datetime import datetime
from functools import cache

from ocistore.aos.update.in_force import damaged_items, request_of
from ocistore.aos.update.inventory import take_inventory
from ocistore.aos.update.message import Message
from ocistore.aos.update.plan import make_plan
from ocistore.aos.update.request import ApplyOptions
from ocistore.aos.update.resolver import Resolver
from ocistore.aos.update.state import UpdateState
from ocistore.aos.update.turn import Turn
from ocistore.errors import IntegrityError, NoSpaceError, NotFoundError, OcistoreError, about
from ocistore.spec.names import ItemName
from ocistore.store.health.verify import repair
from ocistore.store.store import Store
from ocistore.transfer.ingest.install import install


def mend(store: Store, turn: Turn, replies: bytes, options: ApplyOptions) -> list[ItemName]:
    """Returns the items that are whole again. One that fails does not stop the others, and its error comes last."""
    damaged, opened, failures = damaged_items(store.catalog), cache(Message.open), []
    for item in damaged:
        if item not in damaged_items(store.catalog):  # It shared its bad file with one before it.
            continue
        try:
            with about(item.name):
                if (request := request_of(store.catalog, item)) is None:
                    raise NotFoundError("it is damaged, and its desired status was not kept; apply that again")
                request = request.with_further(replies, options)
                turn.resume(request.document)
                try:
                    _fetch_again(store, opened(request), item.name, turn)
                except NoSpaceError:  # Its bad files make room for the download.
                    repair(store, [each for each in store.catalog.items() if each.name == item.name])
                    _fetch_again(store, opened(request), item.name, turn)
                if item in damaged_items(store.catalog):
                    raise IntegrityError("it is still damaged, in a part that its desired status does not bring")
        except OcistoreError as error:
            failures.append(error)
    if failures:
        raise failures[0]
    return [item.name for item in damaged]


def _fetch_again(store: Store, message: Message, name: ItemName, turn: Turn) -> None:
    installed = {item.name: item for item in store.catalog.items()}
    inventory = take_inventory(store, message, installed, only=name)
    plan = make_plan(UpdateState(), message.desired, message.blobs.values(), inventory, datetime.now())
    with Resolver(store, message, plan, installed, turn) as resolver:
        for item in plan.missing:
            resolver.check(item)
            while True:
                ((_, pending),) = resolver.fetch([item])
                try:
                    install(store, [pending], cancellation=turn)
                    break
                except OcistoreError as error:
                    if not resolver.give_up_deltas(error):
                        raise
        resolver.discard_downloads(None)
