"""The messages of the link, at each of its ends."""

import json
import time
from contextlib import suppress
from datetime import datetime

import ocistore
from ocistore.agent.link.requests import log_parts, override_variables
from ocistore.aos.link.contents import log_content, read_state, state_fields
from ocistore.aos.link.envelope import Envelope, InstanceFilter, frame_of
from ocistore.aos.protocol.desired import parse_blob_urls, parse_desired, parse_signature
from ocistore.aos.protocol.own_keys import OWN_STATUS, SIGNATURE
from ocistore.aos.update.inventory import take_inventory
from ocistore.aos.update.message import Message
from ocistore.aos.update.plan import make_plan
from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.aos.update.state import UpdateState
from ocistore.crypto.envelope import Recipient
from ocistore.crypto.keys import load_certificates, load_key
from ocistore.crypto.trust import Trust
from ocistore.fleet.authorities import Authorities
from ocistore.fleet.database.tables import units
from ocistore.fleet.directory import FleetDirectory
from ocistore.fleet.documents import Plan
from ocistore.fleet.links.blob_urls import BlobUrls
from ocistore.fleet.links.link import Link
from ocistore.fleet.records.planning import replan
from ocistore.fleet.records.progress import advance
from ocistore.fleet.records.rows import find
from ocistore.spec.fields import dump_json
from ocistore.spec.settings import load_settings
from ocistore.store.store import Store
from tests.kit.cloud import Cloud, Pki
from tests.kit.rehearsal import Rehearsal
from tests.kit.stock import certificate_request, new_key
from tests.kit.tars import tar

NODE, WHEN = {"node": {"codename": "main"}}, "2026-01-02T03:04:05Z"
FAILURE = {"errorInfo": {"aosCode": 4, "exitCode": 1, "message": "it has failed"}}


def _frames(**messages):
    return [frame_of("van", "1", 1.8e9, {"messageType": kind, **data}) for kind, data in messages.items()]


class _Undo(Exception):
    """What ends a transaction, so that each input meets the same fleet."""


class ToServer:
    """What a unit sends during a campaign. The server must then still plan, and show the unit."""

    def __init__(self, directory):
        Authorities.load_or_make(keys := FleetDirectory(str(directory / "keys")), time.time())
        self._fleet = fleet = Rehearsal(directory / "fleet", keys.keys)
        fleet.add_units("van", "bus")
        fleet.ship("app:1")
        fleet.units["van"].is_silent = fleet.units["bus"].is_silent = True
        self._campaign = fleet.roll_out(fleet.upload("app:2"), "ROLLOUT")
        fleet.wait(1)
        log = fleet.call("POST", "units/van/logs/", {"log_type": "systemLog"})["id"]
        with fleet.fleet.database.reading() as db:
            (instances,) = Plan.load(self._unit(db).plan).instances
        ours = InstanceFilter(instances.item, instances.subject, 0).to_json()
        sample = {"timestamp": WHEN, "ram": 1, "cpu": 2.5, "partitions": [{"name": "a", "usedSize": 3}]}
        runtime = {
            "runtimeType": "runc",
            "archInfo": {"architecture": "amd64", "variant": "v1"},
            "osInfo": {"os": "linux"},
        }
        status = {
            "isDeltaInfo": False,
            "nodes": [
                {"identity": NODE["node"], "nodeGroupSubject": NODE["node"], "state": "ready", "runtimes": [runtime]}
            ],
            "items": [
                {**ours, "version": "1", "state": "installed"},
                {**ours, "version": "2", "state": "failed", **FAILURE},
            ],
            "instances": [{**ours, "version": "2", "instances": [{"instance": 0, "state": "active", **FAILURE}]}],
            "unitConfig": [{"version": "1.0.0", "state": "installed"}],
            OWN_STATUS: {
                "sequence": 2,
                "heldSequence": 1,
                "refusedSequence": 1,
                "refusal": "no",
                "takenBack": [instances.item],
                "damaged": ["a"],
            },
        }
        request = {"type": "online", **NODE, "csr": certificate_request(new_key(), "van")}
        self.seeds = _frames(
            unitStatus=status,
            alerts={"items": [{"timestamp": WHEN, "tag": "systemQuotaAlert", "value": 5, **NODE, **ours, **FAILURE}]},
            monitoringData={"nodes": [{**NODE, "items": [sample]}], "instances": [{**ours, "items": [sample]}]},
            pushLog={
                "correlationId": log,
                **NODE,
                "part": 1,
                "partsCount": 2,
                "status": "ok",
                "content": log_content(b"a"),
            },
            overrideEnvVarsStatus={"statuses": [{**ours, "statuses": [{"name": "A", **FAILURE}]}]},
            newState={**ours, **state_fields(b"state")},
            stateRequest={**ours, "default": False},
            requestBlobUrls={"correlationId": "1", "digests": ["app:3"]},
            issueUnitCertificates={"requests": [request]},
            installUnitCertificatesConfirmation={"certificates": [{"type": "online", **NODE, "serial": "1"}]},
        )
        paths = (
            "units/",
            "units/van/",
            "units/van/alerts/",
            "units/van/monitoring/",
            f"units/van/logs/{log}/",
            "overview/",
        )
        self._paths = *paths, "units/van/states/", "units/van/variables/", self._campaign.path

    def __call__(self, data):
        message, fleet, now = Envelope.parse(data), self._fleet.fleet, self._fleet.now
        with suppress(_Undo), fleet.database.writing() as db:
            link = Link(fleet, BlobUrls(fleet), unit := self._unit(db), fleet.authorities.signer.certificate, None, ())
            link._renewal.notification(db, unit, "main", now)
            if handler := link._handler_of(message.type):
                dump_json(handler(db, unit, message, now))
                self._go_on(db, now)
            raise _Undo

    def _go_on(self, db, now):
        try:
            replan(db, now)
            advance(db, now + 5)
            for path in self._paths:
                json.dumps(self._fleet.call_in(db, "GET", path), allow_nan=False)
        except ocistore.OcistoreError as error:
            raise AssertionError("what it has taken, it cannot use") from error

    def _unit(self, db):
        return find(db, units.c.system_uid, "van", "unit")


class ToUnit:
    """What a cloud sends. A desired status is read and planned, and nothing is fetched."""

    def __init__(self, directory):
        pki, self._store = Pki(directory), Store(load_settings(str(directory / "store")))
        cloud = Cloud(pki, directory, "http://127.0.0.1")
        self._recipient, self._authorities = Recipient(load_key(pki.unit.key), None), load_certificates(pki.root.cert)
        ours = InstanceFilter("app", "all", 0).to_json()
        slots = [{"dayOfWeek": 1, "timeSlots": [{"start": "01:00:00", "end": "02:00:00"}]}]
        schedule = {
            "sotaSchedule": {"type": "timetable", "ttl": 60, "timetable": slots},
            "fotaSchedule": {"type": "trigger"},
        }
        item = {
            "item": {"id": "app", "codename": "a", "type": "service"},
            "version": "1.0.0",
            "indexDigest": "sha256:" + "a" * 64,
        }
        signed = {SIGNATURE: {"systemId": "van", "sequence": 1, **cloud.seal(b"")["signs"]}}
        seventh = cloud.status(
            items=[item],
            instances=[{**ours, "priority": 1, "numInstances": 2, "labels": ["a"]}],
            subjects=[{"identity": {"id": "all"}, "isReportedFromUnit": True}],
            unitConfig={"version": "1.0.0", "nodes": []},
        )
        sixth = cloud.status(
            services=[cloud.service("app", 1)],
            layers=[cloud.layer("base", tar())],
            components=[
                {"id": "a", "type": "rootfs", "version": "1", "annotations": {"type": "full"}, **cloud.seal(b"")}
            ],
            instances=[{"serviceId": "app", "subjectId": "all", "numInstances": 1}],
        )
        self.seeds = _frames(desiredStatus=sixth | schedule) + _frames(
            desiredStatus=seventh | signed,
            blobUrls={"items": [cloud.blob(b"a")]},
            overrideEnvVars={"items": [{**ours, "variables": [{"name": "A", "value": "b", "ttl": WHEN}]}]},
            updateState={**ours, **state_fields(b"\xff")},
            requestLog={"correlationId": "1", "logType": "instanceLog", "filter": {**ours, "from": WHEN, "till": WHEN}},
        )

    def __call__(self, data):
        message = Envelope.parse(data)
        match message.type:
            case "desiredStatus":
                self._plan(dump_json(message.data.original))
            case "blobUrls":
                parse_blob_urls(dump_json(message.data.original))
            case "overrideEnvVars":
                dump_json(override_variables(self._store, message))
            case "updateState":
                InstanceFilter.read(message.data), read_state(message.data)
            case "requestLog":
                dump_json(log_parts(self._store, message))

    def _plan(self, document):
        parse_signature(document, self._recipient)
        desired = parse_desired(document, self._recipient)
        trust = Trust(self._authorities, desired.chains, desired.certificates)
        message = Message(Request(document, b"", "", ApplyOptions()), desired, {}, trust, self._recipient)
        inventory = take_inventory(self._store, message, {})
        make_plan(UpdateState(), message.desired, (), inventory, datetime(2026, 1, 1))
