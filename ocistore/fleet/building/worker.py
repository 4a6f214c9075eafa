"""The program in which a job runs, so that no upload can take the server's memory or time.

Its arguments are the fleet's directory, a directory to work in, the job's kind and its subject. The server's flags,
which may have a password, are a line on standard input. It ends when that input does, and so with the server.
"""

import json
import os
import sys
import threading
from contextlib import closing

from ocistore.collector import collect_rarely
from ocistore.errors import (
    FormatError,
    IntegrityError,
    NotFoundError,
    OcistoreError,
    StateError,
    UsageError,
    system_errors,
)

HOPELESS = 65
"""The exit code for a fault of the input, which no further try would mend."""


def main() -> None:
    collect_rarely()  # Before the imports, which are most of a small job.
    from ocistore.fleet.building.build_store import BuildStore
    from ocistore.fleet.building.builds import build
    from ocistore.fleet.building.deltas import make_delta
    from ocistore.fleet.directory import FleetDirectory, Start
    from ocistore.fleet.fleet import Fleet
    from ocistore.fleet.records.jobs import Kind

    directory, scratch, kind, subject = sys.argv[1:]
    start = Start(**json.loads(sys.stdin.readline()))
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    os.nice(10)
    try:
        with system_errors(), closing(Fleet.open(FleetDirectory(directory), start)) as fleet:
            (build if kind == Kind.BUILD else make_delta)(BuildStore(fleet, scratch), subject)
    except OcistoreError as error:
        sys.stdout.buffer.write(str(error).replace(f"{scratch}/", "").encode(errors="backslashreplace"))
        sys.exit(
            HOPELESS if isinstance(error, FormatError | IntegrityError | NotFoundError | StateError | UsageError) else 1
        )


def _end_with_the_server() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    main()
