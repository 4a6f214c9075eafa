"""The settings of the agent's link to a cloud: those in the settings file, or those that `enrol` has left."""

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ocistore.errors import OcistoreError
from ocistore.spec.fields import Fields, read_document


class Enrolment:
    """The files that `enrol` writes in a store. The record comes last, and says that all are there."""

    def __init__(self, root: str) -> None:
        self.directory = directory = f"{root}/enrolment"
        self.record, self.ca = f"{directory}/enrolment.json", f"{directory}/ca.pem"
        self.online = f"{directory}/online.pem", f"{directory}/online.key"
        self.offline = f"{directory}/offline.pem", f"{directory}/offline.key"


class LinkSettings(NamedTuple):
    """Where the cloud is, and who the unit is there. With no URL there is no link."""

    url: str
    system_id: str
    ca: str
    online: tuple[str, str]
    offline: tuple[str, str]
    """Each is the paths of a certificate and of its key."""
    patience: float
    """How long an acknowledgement may take."""
    send_period: float
    is_enrolled: bool = False

    @classmethod
    def read(cls, fields: Fields, path: Callable[[str], str], root: str) -> "LinkSettings":
        """An enrolment stands above the file."""
        text, monitoring = partial(fields.lenient, fields.text), fields.lenient_section("monitoring")
        usual_url, enrolment = text("serviceDiscoveryUrl"), Enrolment(root)
        settings = cls(
            url=text("overrideServiceDiscoveryUrl") or usual_url or "",
            system_id=text("systemId") or "",
            ca=path("caCert"),
            online=(fields.lenient(path, "onlineCert") or "", fields.lenient(path, "onlineKey") or ""),
            offline=(path("unitCert"), path("unitKey")),
            patience=fields.lenient(fields.duration, "cloudResponseWaitTimeout") or 10,
            send_period=monitoring.lenient(monitoring.duration, "sendPeriod") or 60,
        )
        if not os.path.exists(enrolment.record):
            return settings
        settings = settings._replace(
            ca=enrolment.ca, online=enrolment.online, offline=enrolment.offline, is_enrolled=True
        )
        try:
            record = Fields.parse(read_document(enrolment.record, "the enrolment"), enrolment.record)
            return settings._replace(url=record.text("serviceDiscoveryUrl"), system_id=record.text("systemId"))
        except OcistoreError as error:
            fields.remark("serviceDiscoveryUrl", f"is unknown, so enrol the unit again: {error}")
            return settings._replace(url="")
