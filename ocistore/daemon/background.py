"""The program that `launch.mount` starts. It takes its orders on standard input, and answers on standard output."""

import logging
import os
import pickle
import sys
import syslog
from contextlib import closing

from ocistore.errors import OcistoreError, system_errors
from ocistore.linux.files import opened
from ocistore.progress import Progress
from ocistore.store.store import Store


class _Syslog(logging.Handler):
    """A log handler that writes to syslog."""

    def emit(self, record: logging.LogRecord) -> None:
        priority = {logging.INFO: syslog.LOG_INFO, logging.WARNING: syslog.LOG_WARNING}.get(
            record.levelno, syslog.LOG_ERR
        )
        syslog.syslog(priority, self.format(record).encode(errors="backslashreplace").decode().replace("\0", ""))


class _Logging(Progress):
    """The daemon's progress, whose notes go to its log."""

    def note(self, message: str) -> None:
        logging.warning("%s", message)


def main() -> None:
    settings, point, options = pickle.load(sys.stdin.buffer)
    if os.fork():  # The caller waits for this process, and is left with no child to reap.
        os._exit(0)
    syslog.openlog("ocistore", syslog.LOG_PID, syslog.LOG_DAEMON)
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[_Syslog()])
    from ocistore.daemon.server import serve

    os.chdir("/")
    try:
        with system_errors(), closing(Store(settings, _Logging())) as store:
            serve(store, point, options, lambda: _answer(None))
    except OcistoreError as error:
        logging.error("%s", error)
        _answer(error)
        sys.exit(error.exit_code)


def _answer(error: OcistoreError | None) -> None:
    """The caller reads until we close our end."""
    os.write(1, pickle.dumps(error))
    with opened(os.devnull, os.O_RDWR) as null:
        for fd in range(3):
            os.dup2(null, fd)


if __name__ == "__main__":
    main()
