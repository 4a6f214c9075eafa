"""The messages with which the cloud renews the unit's certificates. The keys are touched only by jobs."""

import logging

from ocistore.agent.jobs import Job
from ocistore.aos.link.envelope import Envelope, Json, error_info
from ocistore.daemon.tasks import work
from ocistore.store.store import Store

log = logging.getLogger("ocistore")


async def renewal_reply(store: Store, message: Envelope) -> Json:
    """To `renewCertificatesNotification`, or to the `issuedUnitCertificates` that follows it."""
    node = {"node": {"codename": store.settings.node.id}}
    chains = {each.text("type"): each.text("certificateChain") for each in message.data.sections("certificates")}
    if message.type == "renewCertificatesNotification":
        requests = await work(store, Job.REQUEST_CERTIFICATES, list(chains))
        return message.reply(
            "issueUnitCertificates",
            requests=[{"type": kind, **node, "csr": text} for kind, text in requests.items()],
        )
    results = await work(store, Job.INSTALL_CERTIFICATES, chains)
    entries = [
        {"type": kind, **node, "serial": serial, **error_info(error)} for kind, (serial, error) in results.items()
    ]
    for kind, (_, error) in results.items():
        log.log(
            logging.WARNING if error else logging.INFO,
            "the %s certificate %s",
            kind,
            f"is not renewed: {error}" if error else "is renewed",
        )
    return message.reply("installUnitCertificatesConfirmation", certificates=entries)
