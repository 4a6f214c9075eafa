"""A unit's plan as a signed desired status."""

from functools import partial

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from ocistore.aos.link.envelope import Json, time_text
from ocistore.aos.protocol.signature import about_signature, signed_status
from ocistore.crypto.signing import chain_name, chain_sections, sign
from ocistore.fleet.documents import Plan
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records.rows import Row

_OWNER = {"id": "3f1d6c0e-52b4-4c57-9a0d-7e6b8f2a41c9"}
"""A fleet has one owner, and a stock unit wants one named."""


class StatusMaker:
    """The maker of desired statuses."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._chain = chain_sections([fleet.authorities.signer.certificate])

    def status(self, unit: Row) -> Json:
        """It is the same, to the byte, for as long as the unit's sequence is."""
        key, status = self._fleet.authorities.signer.key, _unsigned(Plan.load(unit.plan)) | self._chain
        stated = {
            "systemId": unit.system_uid,
            "sequence": unit.sequence,
            **about_fleet_signature(self._fleet, unit.planned_at),
        }
        assert isinstance(key, RSAPrivateKey)
        return signed_status(status, stated, partial(sign, key))


def _unsigned(plan: Plan) -> Json:
    subjects = {each.subject: "group" if each.is_group else "user" for each in plan.instances}
    return {
        "messageType": "desiredStatus",
        "items": [
            {
                "item": {"id": each.id, "codename": each.codename, "type": each.type},
                "version": each.version,
                "owner": _OWNER,
                "indexDigest": each.index,
            }
            for each in plan.items
        ],
        "instances": [
            {
                "item": {"id": each.item},
                "subject": {"id": each.subject},
                "priority": each.priority,
                "numInstances": each.number,
            }
            | ({"labels": list(each.labels)} if each.labels else {})
            for each in plan.instances
        ],
        "subjects": [
            {"identity": {"id": key}, "type": kind, "isReportedFromUnit": False} for key, kind in subjects.items()
        ],
        **({"unitConfig": plan.unit_config} if plan.unit_config else {}),
    }


def about_fleet_signature(fleet: Fleet, time: float) -> Json:
    return about_signature(chain_name([fleet.authorities.signer.certificate]), time_text(time))
