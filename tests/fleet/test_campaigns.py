"""Batches, campaigns and their stop rules, on a clock of the test's own."""

import pytest
from pydantic import ValidationError

from ocistore import StateError, UsageError
from ocistore.fleet.documents import StopRules
from ocistore.fleet.rules.evidence import cause_of
from ocistore.fleet.rules.phases import Counts, Verdict, judge_phase
from tests.kit.rehearsal import Rehearsal

STARTING, CRASHED = ("installed", "activating"), ("installed", "failed")


@pytest.fixture
def fleet(tmp_path, fleet_keys, database):
    """Units a to d, which have app:1."""
    made = Rehearsal(tmp_path / "fleet", fleet_keys, database)
    made.add_units(*"abcd")
    made.first = made.ship("app:1")
    yield made
    made.fleet.close()


def set_state(fleet, names, version, states):
    for name in names:
        fleet.units[name].states[version] = states


@pytest.mark.parametrize(
    ("counts", "verdict"),
    [
        (Counts(0, 0, 0, 0), Verdict.PASSES),
        (Counts(1, 0, 0, 0), Verdict.WAITS),
        (Counts(10, 4, 4, 0), Verdict.WAITS),
        (Counts(10, 5, 5, 0), Verdict.PASSES),
        (Counts(10, 6, 5, 0), Verdict.WAITS),
        (Counts(10, 10, 9, 1), Verdict.PASSES),
        (Counts(10, 9, 8, 1), Verdict.FAILS),
        (Counts(10, 9, 0, 1), Verdict.WAITS),
        (Counts(10, 2, 0, 2), Verdict.FAILS),
        (Counts(30, 30, 27, 3), Verdict.PASSES),
    ],
)
def test_a_phase_passes_and_fails_by_its_quorum_and_its_error_rate(counts, verdict):
    assert judge_phase(counts, StopRules()) is verdict


def test_a_phase_with_no_evidence_waits_even_with_no_quorum():
    assert judge_phase(Counts(3, 0, 0, 0), StopRules(quorum=0)) is Verdict.WAITS


def test_a_batch_is_approved_for_each_architecture_and_validated_until_it_is_rejected(fleet):
    fleet.add_set("lab", "a", is_validation_set=True)
    batch = fleet.upload("app:2", architectures=("amd64", "arm64"), approved=False)
    campaign = fleet.roll_out(batch, start_date=None)
    fleet.wait(1)
    assert fleet.versions() == "2 1 1 1" and fleet.units["a"].pending() == ("2", "2", "WAITING_VALIDATION")
    assert fleet.judge(batch, x86_64=True) == "STATE_PARTIALLY_VALIDATED"
    with pytest.raises(StateError, match="not been approved"):
        campaign.move("STARTED")
    with pytest.raises(UsageError, match="it has amd64, arm64"):
        fleet.judge(batch, riscv64=True)
    assert fleet.judge(batch, arm64=False) == "STATE_INVALID"
    fleet.wait(1)
    assert (fleet.versions(), campaign.state) == ("1 1 1 1", "WAIT_APPROVAL")
    assert fleet.judge(batch, amd64=None, arm64=None) == "STATE_WAITING_VALIDATION"
    assert fleet.judge(batch, amd64=True, arm64=True) == "STATE_VALID"
    fleet.wait(5)
    assert campaign.state == "WAIT_START" and fleet.units["a"].pending() == ("2", "2", "INSTALLED")
    assert {each["username"] for each in fleet.call("GET", f"verification-batch/{batch}/")["approval_states"]} == {
        "olga"
    }
    campaign.move("STARTED")
    assert "a" in campaign.members("SMALL")


def test_a_campaign_starts_at_its_date(fleet):
    campaign = fleet.roll_out(fleet.upload("app:2"), start_date=fleet.now + 5)
    fleet.wait(4)
    assert (campaign.state, fleet.versions()) == ("WAIT_START", "1 1 1 1")
    fleet.wait(2)
    assert campaign.state == "STARTED"


@pytest.mark.parametrize(
    ("strategy", "sets", "phases"),
    [
        ("CANARY", ["all"], {"SMALL": 3, "BIG": 7}),
        ("blue-green", ["all"], {"BLUE": 5, "GREEN": 5}),
        ("ROLLOUT", ["few", "all"], {"few": 2, "all": 8}),
    ],
)
def test_each_strategy_tells_a_phase_only_once_the_last_has_been_healthy_for_long_enough(fleet, strategy, sets, phases):
    fleet.add_units(*"efghij")
    fleet.add_set("few", "b", "j")
    campaign = fleet.roll_out(fleet.upload("app:2"), strategy, sets)
    first, second = phases
    assert {each["name"]: each["units"] for each in campaign.phases} == phases
    fleet.wait(2)
    assert [name for name, unit in fleet.units.items() if unit.planned()["app"] == "2"] == campaign.members(first)
    assert fleet.units[campaign.members(second)[0]].pending() == ("1", "2", "TO_BE_INSTALLED")
    fleet.wait(2)
    assert [each["passed"] for each in fleet.call("GET", f"{campaign.path}unit-sets/")["items"]] == [True, False]
    fleet.wait(4)
    assert (campaign.state, fleet.versions()) == ("SUCCESS", " ".join("2" * 10))


@pytest.mark.parametrize(
    ("states", "status"),
    [
        (("downloading", None), "DOWNLOADING"),
        (("pending", None), "DOWNLOADED"),
        (("installing", "activating"), "INSTALLING"),
        (("failed", None, 3), "ERROR"),
        (("failed", None, 10), "REJECTED"),
        (CRASHED, "ERROR"),
    ],
)
def test_a_unit_s_pending_status_follows_its_report(fleet, states, status):
    set_state(fleet, "a", "2", states)
    fleet.roll_out(fleet.upload("app:2"), "ROLLOUT", error_rate=1)
    fleet.wait(1)
    assert fleet.units["a"].pending()[1:] == ("2", status)


@pytest.mark.parametrize("rollback", [True, False])
def test_a_unit_that_installs_and_then_crashes_undoes_its_success(fleet, rollback):
    fleet.add_set("lab", "a", is_validation_set=True)
    campaign = fleet.roll_out(fleet.upload("app:2"), rollback=rollback)
    late = campaign.members("BIG")
    set_state(fleet, late, "2", STARTING)
    fleet.units[late[0]].is_online = False
    fleet.wait(5)
    assert campaign.counts() == [(2, 2, 2, 0), (2, 1, 0, 0)]
    set_state(fleet, "a", "2", CRASHED)
    fleet.wait(1)
    fleet.units[late[0]].is_online = True
    fleet.wait(1)
    assert (campaign.state, campaign.is_rolled_back) == ("FAIL", rollback) and "it has crashed" in campaign.reason
    assert fleet.versions() == " ".join("1" if rollback or name == late[0] else "2" for name in "abcd")


@pytest.mark.parametrize("has_reported", [False, True], ids=["at once", "after reporting it healthy"])
@pytest.mark.parametrize("how", ["is_silent", "is_online"])
def test_a_unit_that_takes_an_update_and_goes_silent_fails_at_the_timeout(fleet, has_reported, how):
    campaign = fleet.roll_out(fleet.upload("app:2"))
    unit = fleet.units[campaign.members("SMALL")[0]]
    unit.states["2"] = ("installed", "active") if has_reported else ("downloading", None)
    fleet.wait(1)
    setattr(unit, how, not getattr(unit, how))
    fleet.wait(17)
    assert (campaign.state, campaign.counts()[0]) == ("STARTED", (2, 2, 1, 0))
    fleet.wait(4)
    assert (campaign.state, fleet.versions()) == ("FAIL", "1 1 1 1") and "within 20 s" in campaign.reason


def test_a_restart_begins_the_healthy_time_anew(fleet):
    campaign = fleet.roll_out(fleet.upload("app:2"), "ROLLOUT")
    for _ in range(3):
        set_state(fleet, "a", "2", ("installed", "active"))
        fleet.wait(2)
        set_state(fleet, "a", "2", STARTING)
        fleet.wait(0)
    assert campaign.counts() == [(4, 4, 3, 0)]


def test_a_phase_whose_only_unit_is_offline_waits_for_it_past_any_timeout(fleet):
    fleet.add_set("first", "a")
    fleet.units["a"].is_online = False
    fleet.wait(0)
    campaign = fleet.roll_out(fleet.upload("app:2"), "ROLLOUT", ["first", "all"])
    fleet.wait(25)
    assert (campaign.state, fleet.versions()) == ("STARTED", "1 1 1 1")
    fleet.units["a"].is_online = True
    fleet.wait(10)
    assert (campaign.state, fleet.versions()) == ("SUCCESS", "2 2 2 2")


def test_the_canaries_are_chosen_among_those_that_are_online_and_can_run_it(fleet):
    fleet.add_units(*"efgh", architecture="arm64")
    fleet.units["a"].is_online = fleet.units["b"].is_online = False
    fleet.wait(0)
    campaign = fleet.roll_out(fleet.upload("app:2"), quorum=0)
    assert (campaign.members("SMALL"), campaign.members("BIG")) == (["c", "d"], ["a", "b"])
    fleet.units["a"].is_online = True
    fleet.wait(10)
    assert (campaign.state, fleet.versions()) == ("SUCCESS", "2 2 2 2 - - - -")


def test_units_that_are_deleted_do_not_count_and_those_that_enrol_get_what_their_phase_gives(fleet):
    campaign = fleet.roll_out(fleet.upload("app:2"))
    stuck, big = campaign.members("SMALL")[0], campaign.members("BIG")
    set_state(fleet, [stuck, *big], "2", STARTING)
    fleet.wait(4)
    fleet.add_units("early")
    assert fleet.units["early"].planned() == {"app": "1"} and "early" in campaign.members("BIG")
    fleet.call("DELETE", f"units/{fleet.units.pop(stuck).id}/")
    fleet.wait(1)
    fleet.add_units("during")
    assert fleet.versions() == "2 2 2 2 2" and campaign.counts() == [(1, 1, 1, 0), (4, 4, 0, 0)]
    set_state(fleet, big, "2", ("installed", "active"))
    fleet.wait(4)
    fleet.add_units("after")
    assert (campaign.state, fleet.units["after"].planned()) == ("SUCCESS", {"app": "2"})


def test_a_pause_tells_no_further_unit_and_a_stop_leaves_each_where_it_is(fleet):
    fleet.units["d"].is_online = fleet.units["c"].is_online = False
    fleet.wait(0)
    campaign = fleet.roll_out(fleet.upload("app:2"), "ROLLOUT", quorum=1)
    fleet.wait(1)
    campaign.move("PAUSED")
    fleet.units["c"].is_online = True
    fleet.wait(5)
    assert (campaign.state, fleet.versions()) == ("PAUSED", "2 2 1 1")
    campaign.move("STARTED")
    fleet.wait(1)
    campaign.move("stopped")
    fleet.units["d"].is_online = True
    fleet.add_units("e")
    assert (campaign.state, fleet.versions()) == ("STOPED", "2 2 2 1 1")
    with pytest.raises(StateError, match="from STOPED to STARTED"):
        campaign.move("STARTED")


def test_rejecting_its_batch_pauses_a_campaign_and_an_operator_can_roll_that_back(fleet):
    campaign = fleet.roll_out(batch := fleet.upload("app:2"))
    fleet.wait(1)
    fleet.judge(batch, amd64=False)
    fleet.wait(6)
    assert (campaign.state, fleet.versions().count("2")) == ("PAUSED", 2)
    campaign.move("FAIL")
    fleet.wait(0)
    assert fleet.versions() == "1 1 1 1"


def test_a_newer_campaign_takes_over_and_falls_back_to_what_each_unit_had(fleet):
    older = fleet.roll_out(fleet.upload("app:2"))
    other = fleet.roll_out(fleet.upload("db:1"))
    fleet.wait(1)
    before = fleet.versions()
    newer = fleet.roll_out(fleet.upload("app:3"), "ROLLOUT")
    fleet.wait(1)
    assert (older.state, other.state, fleet.versions()) == ("STOPED", "STARTED", "3 3 3 3")
    set_state(fleet, "a", "3", CRASHED)
    fleet.wait(9)
    assert (newer.state, other.state, fleet.versions(), fleet.versions("db")) == ("FAIL", "SUCCESS", before, "1 1 1 1")


def test_campaigns_for_different_units_go_on_side_by_side_and_what_they_gave_stays(fleet):
    fleet.add_set("east", "a")
    fleet.add_set("west", "b")
    east, west = (
        fleet.roll_out(fleet.upload(item), sets=[each]) for item, each in (("app:2", "east"), ("app:3", "west"))
    )
    fleet.wait(6)
    assert (east.state, west.state, fleet.versions()) == ("SUCCESS", "SUCCESS", "2 3 1 1")
    fleet.call("POST", "unit-sets/east/units/", {"system_uids": ["c"]})
    fleet.wait(0)
    fleet.call("DELETE", "unit-sets/east/")
    fleet.wait(0)
    assert fleet.versions() == "2 3 2 1"
    fleet.roll_out(fleet.first)
    fleet.wait(10)
    assert fleet.versions() == "1 1 1 1"


def test_the_time_in_which_no_server_ran_counts_against_no_unit(fleet):
    set_state(fleet, "abcd", "2", STARTING)
    campaign = fleet.roll_out(fleet.upload("app:2"))
    fleet.wait(1)
    fleet.now += 7200
    set_state(fleet, "abcd", "2", ("installed", "active"))
    fleet.wait(10)
    assert campaign.state == "SUCCESS"


def test_a_version_waits_on_a_unit_for_what_it_depends_on(fleet):
    fleet.ship("base:1.0.0", kind="component")
    base = fleet.upload("base:2.1.0", "component")
    campaign = fleet.roll_out(fleet.upload("app:2", needs={"base": "==2.1.0"}), "ROLLOUT")
    fleet.wait(1)
    assert fleet.versions() == "1 1 1 1" and fleet.units["a"].pending() == ("1", "2", "PENDING")
    fleet.roll_out(base, "ROLLOUT")
    fleet.wait(5)
    assert (campaign.state, fleet.versions(), fleet.versions("base")) == ("SUCCESS", "2 2 2 2", " ".join(["2.1.0"] * 4))


def test_a_service_needs_a_subject_and_a_component_a_runtime(fleet):
    fleet.add_units("mcu", runtimes=("runc", "mcu"))
    fleet.add_units("other", runtimes=("runc",))
    fleet.ship("mcu:1", kind="component")
    assert fleet.versions("mcu") == "- - - - 1 -" and len(fleet.call("GET", "units/mcu/")["instances"]) == 2
    fleet.call("DELETE", "subjects/everyone/units/remove/", {"unit_sets": ["all"]})
    fleet.call("POST", "subjects/", {"label": "driver", "is_group": False})
    fleet.call("POST", "subjects/driver/services/", {"service_ids": ["app"]})
    fleet.call("POST", "subjects/driver/units/", {"system_uids": ["b"]})
    with pytest.raises(StateError, match="only one unit"):
        fleet.call("POST", "subjects/driver/units/", {"system_uids": ["c"]})
    fleet.wait(0)
    assert fleet.versions() == "- 1 - - - -"


@pytest.mark.parametrize("rules", [{"eror_rate": 0}, {"error_rate": 10}, {"healthy_for": "2h"}, {"timeout": "soon"}])
def test_stop_rules_that_cannot_be_meant_are_refused(fleet, rules):
    with pytest.raises(ValidationError):
        fleet.roll_out(fleet.first, **rules)


def test_a_later_upload_waits_until_a_validation_unit_has_given_its_evidence(fleet):
    fleet.add_set("lab", "a", "b", is_validation_set=True)
    set_state(fleet, "ab", "2", STARTING), set_state(fleet, "cd", "2", STARTING)
    campaign = fleet.roll_out(fleet.upload("app:2"))
    fleet.upload("app:3", approved=False)
    fleet.wait(5)
    assert fleet.versions() == "2 2 1 1" and campaign.counts()[0] == (2, 2, 0, 0)
    set_state(fleet, "ab", "2", ("installed", "active"))
    fleet.wait(6)
    assert fleet.versions() == "3 3 2 2" and campaign.counts()[0] == (2, 2, 2, 0)


def test_a_campaign_stops_an_older_one_that_still_waits_to_bring_another_version(fleet):
    newer = fleet.upload("app:3")
    older, same = (fleet.roll_out(each, start_date=fleet.now + 8) for each in (fleet.upload("app:2"), newer))
    fleet.roll_out(newer)
    fleet.wait(20)
    assert (older.state, same.state, fleet.versions()) == ("STOPED", "SUCCESS", "3 3 3 3")


def test_a_rejected_batch_leaves_the_validation_units_also_after_its_campaign(fleet):
    fleet.add_set("lab", "a", is_validation_set=True)
    batch = fleet.ship("app:2")
    fleet.judge(batch, amd64=False)
    fleet.wait(1)
    assert fleet.versions() == "1 2 2 2"


def test_a_version_that_is_taken_back_with_another_campaigns_gets_a_trial_without_that(fleet):
    unit, batches = fleet.units["a"], [fleet.upload(each) for each in ("app:2", "db:7")]
    unit.states, unit.bystanders = dict.fromkeys("27", ("failed", "")), ["7"]
    app, db = (
        fleet.roll_out(each, "ROLLOUT", error_rate=rate, healthy_for=6)
        for each, rate in zip(batches, (0.5, 0), strict=True)
    )
    fleet.wait(1)
    assert unit.planned() == {"app": "1", "db": "7"} and unit.pending("db")[2] == "PENDING"
    del unit.states["7"]
    fleet.wait(9)
    assert (app.counts(), db.counts(), db.state) == ([(4, 4, 3, 1)], [(4, 4, 4, 0)], "SUCCESS")


def test_damage_on_a_unit_fails_no_campaign_unless_the_version_also_fails_once_it_is_mended(fleet):
    for unit, states in zip(fleet.units.values(), [("failed", "failed"), ("installed", "failed")], strict=False):
        unit.states, unit.is_damaged = {"2": states}, True
    campaign = fleet.roll_out(fleet.upload("app:2"), "ROLLOUT", quorum=1, error_rate=0.5)
    fleet.wait(5)
    assert campaign.counts() == [(4, 4, 2, 0)] and fleet.units["a"].pending()[2] == "ERROR"
    fleet.units["a"].states, fleet.units["a"].is_damaged, fleet.units["b"].is_damaged = {}, False, False
    fleet.wait(5)
    assert campaign.counts() == [(4, 4, 3, 1)]


def test_failures_that_differ_only_in_their_particulars_have_one_cause():
    errors = [
        f"no space: {size} bytes needed at 2030-01-0{day}T10:00:00Z. Its log ends: {day}"
        for size, day in (("1,200", 1), ("77,000", 2))
    ]
    assert set(map(cause_of, errors)) == {"no space: … bytes needed at …"}
    assert cause_of("app:1.10.0 exited with code 137") == "app:1.10.0 exited with code 137"


def test_the_variables_of_a_subject_go_with_it(fleet):
    fleet.call("POST", "subjects/", {"label": "driver"})
    variables = [{"name": "A", "value": "1", "subject": "driver"}, {"name": "B", "value": "2"}]
    fleet.call("PUT", "units/a/variables/", {"variables": variables})
    fleet.call("DELETE", "subjects/driver/")
    assert [each["name"] for each in fleet.call("GET", "units/a/variables/")["variables"]] == ["B"]
