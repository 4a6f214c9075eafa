"""The log of a daemon in the foreground: one line for each event, for a terminal or for the journal."""

import logging
import os

from ocistore.cli.options import global_options
from ocistore.errors import escaped

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


class _Formatter(logging.Formatter):
    """The form of a log line, in which no control character reaches a terminal."""

    def format(self, record: logging.LogRecord) -> str:
        # The journal adds the time and our name itself, and reads a priority from the start of the line.
        prefix = f"<{_PRIORITIES.get(record.levelno, 3)}>" if "JOURNAL_STREAM" in os.environ else "ocistore: "
        return prefix + escaped(super().format(record))


def log_to_stderr() -> None:
    quiet, verbose = global_options()["quiet"], global_options()["verbose"]
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log = logging.getLogger("ocistore")
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO)
