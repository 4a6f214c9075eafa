"""The program that the daemon starts to collect garbage. What it prints goes to the daemon's log."""

import os
import pickle
import sys
from contextlib import closing

from ocistore.errors import OcistoreError, system_errors
from ocistore.store.store import Store


def main() -> None:
    os.nice(10)
    try:
        with system_errors(), closing(Store(pickle.load(sys.stdin.buffer))) as store:
            if sys.argv[1] == "tidy":
                store.tidy()
                return
            items, freed = store.gc()
    except OcistoreError as error:
        sys.exit(str(error))
    if items or freed:
        print(f"gc deleted {', '.join(str(item.name) for item in items) or 'no item'}, and freed {freed:,} bytes")


if __name__ == "__main__":
    main()
