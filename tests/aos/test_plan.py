"""Plans and states, which need no store; and how states are stored."""

import json
import sqlite3
from contextlib import closing
from datetime import datetime

import pytest

from ocistore.aos.protocol.desired import parse_desired
from ocistore.aos.update.codec import load_state
from ocistore.aos.update.inventory import Inventory
from ocistore.aos.update.plan import begun, committed, make_plan
from ocistore.aos.update.recorder import Recorder
from ocistore.aos.update.state import Stage, UpdateState
from ocistore.aos.update.trial import confirmed
from ocistore.crypto.envelope import Recipient
from ocistore.spec.names import ItemName
from tests.kit.images import digest
from tests.kit.units import has_service, states

MONDAY_NOON = datetime(2024, 1, 1, 12)
BASE = digest(b"base")


def package(name, size):
    return {"urls": [], "size": size, "sha256": digest(name.encode())[7:]}


def entry(name, version, **extra):
    return {"id": name, "aosVersion": version} | package(f"{name}:{version}", 1000) | extra


def plan(state=None, present=(), contents=(), downloaded=None, **sections):
    desired = parse_desired(json.dumps(sections).encode(), Recipient(None, None))
    sizes = {package(name, 0)["sha256"]: size for name, size in (downloaded or {}).items()}
    inventory = Inventory(frozenset(map(ItemName.parse, present)), frozenset(contents), sizes)
    return make_plan(state or UpdateState(), desired, (), inventory, MONDAY_NOON)


def on_trial(state=None, **options):
    planned = plan(state, **options)
    parts = planned.ready_parts([item.name for item in planned.fetch])
    return committed(begun(state or UpdateState(), planned), planned, parts, None)


def names(items):
    return [str(item.name) for item in items]


def test_a_plan_has_what_is_missing_in_the_order_to_build_it_and_what_is_dropped():
    state = confirmed(on_trial(services=[entry("app", 1), entry("kept", 1)], components=[entry("boot", 1)]))
    services, layers = [entry("app", 10), entry("app", 2), entry("kept", 1)], [entry("lib", 99, digest=BASE)]
    planned = plan(state, ["app:1", "kept:1"], downloaded={"app:2": 400}, services=services, layers=layers)
    assert (names(planned.missing), names(planned.dropped)) == (["lib:99", "app:2", "app:10"], ["app:1"])
    assert (planned.changing, planned.download_size, planned.waiting) == ({"service", "layer"}, 2600, None)


def test_each_part_waits_for_its_own_schedule_and_the_shortest_ttl_counts():
    slots = [{"dayOfWeek": 1, "timeSlots": [{"start": "13:00", "finish": "14:00"}]}]
    planned = plan(
        UpdateState(began=100),
        services=[entry("app", 1)],
        components=[entry("boot", 1)],
        fotaSchedule={"type": "timetable", "timetable": slots, "ttl": 50},
    )
    assert planned.waits == {"component": ("the time slot of Monday 13:00", 3600)} and planned.deadline == 150
    assert planned.ready_parts([ItemName("app", "1"), ItemName("boot", "1")]) == {"service", "configuration"}


@pytest.mark.parametrize(
    ("contents", "downloaded", "size"),
    [([], {}, 1000), ([BASE], {}, 50), ([BASE], {"larger": 290}, 10), ([BASE], {"app:2": 990}, 10)],
)
def test_the_download_is_whichever_has_least_left_to_come(contents, downloaded, size):
    offers = [{"base": BASE} | package("larger", 300), {"base": BASE} | package("smaller", 50)]
    offers += [{"base": digest(b"absent")} | package("smallest", 1), {"base": "unreadable"}, 7]
    services = [entry("app", 2, ocistoreDeltas=offers)]
    assert plan(contents=contents, downloaded=downloaded, services=services).download_size == size


def test_a_trial_holds_the_old_and_the_new_until_it_is_confirmed(store, image):
    for name in ("app:1", "app:2", "kept:1"):
        store.import_image(image(), name)
    first = confirmed(on_trial(services=[entry("app", 1), entry("kept", 1)]))
    trial = on_trial(first, present=["kept:1"], services=[entry("app", 2), entry("kept", 1)])
    assert [item.stage for item in trial.reached] == [Stage.TRIAL, Stage.INSTALLED]
    Recorder(store._store).save(trial, {})
    assert states(store) == {"app:1": "desired", "app:2": "desired", "kept:1": "desired"}
    recorder = Recorder(store._store)
    assert recorder.initial == trial
    recorder.save(confirmed(recorder.initial), {})
    assert states(store) == {"app:1": "outdated", "app:2": "desired", "kept:1": "desired"}


@pytest.fixture
def catalog(cloud, apply, store):
    """Of a store that has one version in force, and the next waiting."""
    apply(services=[cloud.service("app", 1)], instances=[{"serviceId": "app", "subjectId": "s"}])
    apply(services=[cloud.service("app", 2)], sotaSchedule={"type": "trigger"})
    with closing(sqlite3.connect(f"{store.root}/catalog.db", isolation_level=None)) as connection:
        yield connection


@pytest.mark.needs("openssl")
def test_what_is_stored_has_the_keys_of_format_1(catalog):
    notes = {name: json.loads(value) for name, value in catalog.execute("SELECT name, value FROM notes")}
    assert " ".join(notes["update"]) == (
        "protocol reached pending waiting began triggered revived instances unit_config unit_config_error"
    )
    assert " ".join(notes["update"]["pending"][0]) == "type name version digest reported state error error_code"
    means = "ca key cert registry allow_unsigned tls_verify cert_dir authfile verify_keys policy decryption_keys"
    assert " ".join(notes["update request"]["means"]) == means
    record = json.loads(catalog.execute("SELECT record FROM items").fetchone()[0])
    assert (
        " ".join(record["images"][0]) == "platform manifest config item_config layers stack content_digest kept_blobs"
    )


@pytest.mark.needs("openssl")
def test_fields_from_a_later_release_are_passed_over(catalog, store):
    def extended(text):
        document = json.loads(
            text, object_hook=lambda fields: fields if "aosVersion" in fields else fields | {"new": 1}
        )
        for image in document.get("images", ()) if isinstance(document, dict) else ():
            for row in (image["platform"], *image["layers"], *image["stack"]):
                row.append("new")
        return json.dumps(document)

    before = load_state(store._store.catalog), store.inspect("app")
    catalog.create_function("extended", 1, extended)
    catalog.executescript("UPDATE notes SET value = extended(value); UPDATE items SET record = extended(record)")
    assert (load_state(store._store.catalog), store.inspect("app")) == before
    store.apply(trigger=True)
    assert has_service(store, "app", 2)


@pytest.mark.needs("openssl")
def test_an_item_that_the_first_release_installed_is_not_fetched_again(catalog, cloud, apply):
    catalog.execute("UPDATE items SET record = json_remove(record, '$.origins')")
    assert apply(services=[cloud.service("app", 1, sealing={"alg": "RSA/SHA512"})]).keep == ("app:1",)
