"""The agent's jobs that work on the store, and not on a container: verifying an item, and applying a status."""

import os

from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.spec.names import ItemName
from ocistore.store.store import Store


def verify_item(store: Store, name: ItemName) -> bool:
    """Returns whether the item is whole. Its instances' volumes are repaired, if they are damaged and not in use."""
    from ocistore.runtime.volume_check import check_volumes
    from ocistore.store.health.verify import verify

    os.nice(5)
    items = list(filter(None, [store.catalog.by_name(name)]))
    is_whole = not verify(store, items)
    for damage in check_volumes(store, items, repair=True):
        store.progress.note(damage.problem)
    return is_whole


def apply_request(store: Store, request: Request) -> str:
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


def status_names(store: Store, options: ApplyOptions) -> list[str]:
    """What this unit may be called in the name of a published status. Reading its keys shows that they are there."""
    from ocistore.crypto.keys import common_name_of, load_certificates, load_key

    if options.key:
        load_key(options.key)
    if options.ca:
        load_certificates(options.ca)
    certified = [common_name_of(load_certificates(options.cert)[0])] if options.cert else []
    stems = [os.path.splitext(os.path.basename(path))[0] for path in (options.cert or options.key,) if path]
    return list(dict.fromkeys(filter(None, (store.settings.system_id, *certified, *stems))))
