"""A fleet's database and routes with no server, on a clock that the test moves. Its units are reports."""

from ocistore.fleet.application import ROUTES
from ocistore.fleet.database.tables import bundles as bundle_rows
from ocistore.fleet.database.tables import units, users
from ocistore.fleet.directory import FleetDirectory, Start
from ocistore.fleet.documents import (
    BuiltImage,
    Content,
    Need,
    Plan,
    Report,
    ReportedInstance,
    ReportedItem,
    ReportedNode,
)
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records import bundles
from ocistore.fleet.records.planning import replan
from ocistore.fleet.records.progress import advance
from ocistore.fleet.records.rows import add, change, find
from ocistore.fleet.web.authentication import Caller
from ocistore.fleet.web.routing import Call
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform

RULES = {"healthy_for": 3, "timeout": 20}


class Rehearsal:
    def __init__(self, path, keys, database=""):
        path.mkdir()
        (path / "keys").symlink_to(keys)
        start = Start("localhost:1", database=database)
        self.fleet, self.now, self.units = Fleet.open(FleetDirectory(str(path)), start), 1_800_000_000.0, {}
        with self.fleet.database.writing() as db:
            self._caller = Caller("olga", add(db, users, name="olga", role="admin"))
        self.call("POST", "subjects/", {"label": "everyone"})
        self.call("POST", "subjects/everyone/units/", {"unit_sets": ["all"]})

    def call(self, method, path, body=None):
        self.now += 0.001
        with self.fleet.database.writing() as db:
            return self.call_in(db, method, path, body)

    def call_in(self, db, method, path, body=None):
        route, parameters = next(
            (each, found) for each in ROUTES if each.method == method and (found := each.match(path)) is not None
        )
        inputs = {name: each.validate_python(body or {}) for name, each in route.inputs.items()}
        return route.function(Call(db, self.fleet, self._caller, self.now), **parameters, **inputs)

    def add_units(self, *names, **options):
        for name in names:
            with self.fleet.database.writing() as db:
                self.units[name] = Unit(
                    self, add(db, units, system_uid=name, model="default", is_stale=True).id, **options
                )
        self.wait(0)

    def add_set(self, title, *names, **options):
        self.call("POST", "unit-sets/", {"title": title, **options})
        self.call("POST", f"unit-sets/{title}/units/", {"system_uids": names})

    def upload(self, item, kind="service", architectures=("amd64",), needs=None, *, approved=True):
        """Returns the id of its batch."""
        name, images = (
            ItemName.parse(item),
            tuple(BuiltImage(platform=Platform("linux", each)) for each in architectures),
        )
        stated = tuple(
            Need(codename=key, type="", versions=each, with_prereleases=False) for key, each in (needs or {}).items()
        )
        content, self.now = Content(images=images, needs=stated, index=item), self.now + 0.001
        with self.fleet.database.writing() as db:
            bundle_id = add(db, bundle_rows).id
            batch_id = bundles.declare(db, bundle_id, [bundles.Declared(name, kind, content)], self.now)
            bundles.complete(db, bundle_id, batch_id, {name: (item, content)}, "", self.now)
        if kind == "service":
            self.call("POST", "subjects/everyone/services/", {"service_ids": [name.name]})
        if approved:
            self.judge(batch_id, **dict.fromkeys(architectures, True))
        return batch_id

    def judge(self, batch_id, **verdicts):
        body = [{"architecture": key, "is_approved": each} for key, each in verdicts.items()]
        return self.call("PATCH", f"verification-batch/{batch_id}/", body)["state"]

    def roll_out(self, batch_id, strategy="CANARY", sets=("all",), start_date=0, **rules):
        body = {"validation_batch_id": batch_id, "strategy_type": strategy, "unit_sets": sets, "start_date": start_date}
        return Campaign(self, self.call("POST", "campaigns/", body | {"stop_rules": RULES | rules})["id"])

    def ship(self, item, **options):
        """To all, and to its end."""
        campaign = self.roll_out(batch_id := self.upload(item, **options))
        self.wait(12)
        assert campaign.state == "SUCCESS"
        return batch_id

    def wait(self, seconds):
        """Each second the units act, and the server looks at all."""
        for step in (0, *[1] * seconds):
            self.now += step
            for _ in range(2):
                with self.fleet.database.writing() as db:
                    for unit in self.units.values():
                        unit.act(db)
                    replan(db, self.now)
                    advance(db, self.now)
                    replan(db, self.now)

    def versions(self, item="app"):
        """What each unit's plan has, in their order; - for none."""
        return " ".join(unit.planned().get(item, "-") for unit in self.units.values())


class Campaign:
    def __init__(self, rehearsal, campaign_id):
        self._rehearsal, self.path = rehearsal, f"campaigns/{campaign_id}/"

    def __getattr__(self, key):
        return self._rehearsal.call("GET", self.path)[key]

    def move(self, state):
        self._rehearsal.call("PATCH", self.path, {"state": state})

    def counts(self):
        """Each phase's units, and how many of them are told, have succeeded and have failed."""
        return [tuple(each[key] for key in ("units", "told", "succeeded", "failed")) for each in self.phases]

    def members(self, phase):
        return [
            each["system_uid"]
            for each in self._rehearsal.call("GET", f"{self.path}units/")["items"]
            if each["phase"] == phase
        ]


class Unit:
    """While it is online it has at once what its plan says. `states` has a version's, and its instance's."""

    def __init__(self, rehearsal, unit_id, architecture="amd64", runtimes=("runc", "base"), *, is_online=True):
        self._rehearsal, self.id, self.is_online, self.is_silent = rehearsal, unit_id, is_online, False
        self._node = ReportedNode(
            id="main", type="main", state="", platforms=(Platform("linux", architecture),), runtimes=runtimes
        )
        self.states, self.bystanders, self.is_damaged = {}, (), False

    def act(self, db):
        row = find(db, units.c.id, self.id, "unit")
        if not self.is_online:
            change(db, units, self.id, server_id="")
        elif not self.is_silent:
            report, now = self._report(Plan.load(row.plan)).dump(), self._rehearsal.now
            is_stale = row.is_stale or report != row.report or not row.server_id
            change(db, units, self.id, server_id="server", last_seen=now, report=report, is_stale=is_stale)

    def planned(self):
        with self._rehearsal.fleet.database.reading() as db:
            return {each.codename: each.version for each in Plan.load(find(db, units.c.id, self.id, "unit").plan).items}

    def pending(self, item="app"):
        (found,) = (
            each for each in self._rehearsal.call("GET", f"units/{self.id}/")["items"] if each["codename"] == item
        )
        return found["version"], found["pending_version"], found["pending_item_status"]

    def _report(self, plan):
        items, instances, taken_back = [], [], []
        for each in plan.items:
            item_state, state, *code = self.states.get(each.version, ("installed", "active"))
            taken_back += [each.id] * (item_state == "failed" and each.version in self.bystanders)
            items.append(ReportedItem(id=each.id, version=each.version, state=item_state, code=sum(code)))
            subjects = [entry.subject for entry in plan.instances if entry.item == each.id and state]
            error = "it has crashed" if state == "failed" else ""
            instances += [
                ReportedInstance(item=each.id, subject=one, version=each.version, number=0, state=state, error=error)
                for one in subjects
            ]
        own = {"taken_back": taken_back, "damaged": [each.id for each in items if self.is_damaged]}
        return Report(nodes=(self._node,), items=tuple(items), instances=tuple(instances), **own)
