"""The program in which the agent's heavier work runs, so that the agent itself stays small and keeps watching."""

import sys
from collections.abc import Callable
from enum import StrEnum, auto

from ocistore.collector import collect_rarely
from ocistore.daemon.job_process import carry_out


class Job(StrEnum):
    """What the program is to do."""

    START = auto()
    STOP = auto()
    REMOVE = auto()
    VERIFY = auto()
    HAND_OVER = auto()
    APPLY = auto()
    STATUS_NAMES = auto()
    REQUEST_CERTIFICATES = auto()
    INSTALL_CERTIFICATES = auto()


def _function(job: Job) -> Callable[..., object]:
    """Each is imported only when it is needed, and takes the store first."""
    functions: dict[Job, Callable[..., object]]
    if job in (Job.START, Job.STOP, Job.REMOVE):
        from ocistore.agent.launcher import remove, start, stop

        functions = {Job.START: start, Job.STOP: stop, Job.REMOVE: remove}
    elif job == Job.HAND_OVER:
        from ocistore.agent.components.handlers import hand_over

        functions = {Job.HAND_OVER: hand_over}
    elif job in (Job.REQUEST_CERTIFICATES, Job.INSTALL_CERTIFICATES):
        from ocistore.agent.link.certificates import install, requests_for

        functions = {Job.REQUEST_CERTIFICATES: requests_for, Job.INSTALL_CERTIFICATES: install}
    else:
        from ocistore.agent.store_jobs import apply_request, status_names, verify_item

        functions = {Job.VERIFY: verify_item, Job.APPLY: apply_request, Job.STATUS_NAMES: status_names}
    return functions[job]


if __name__ == "__main__":
    collect_rarely()
    carry_out(_function(Job(sys.argv[1])))
