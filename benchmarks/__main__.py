import argparse
import os
import platform
import signal
import sys

from benchmarks import (
    conformance,
    crowds,
    delivery,
    examples,
    fidelity,
    firmware,
    housekeeping,
    importing,
    installs,
    limits,
    measure,
    promises,
    pulling,
    reading,
    scaling,
    servers,
    shipping,
    snapshotting,
    soaking,
    supervising,
    systems,
)

BENCHMARKS = {
    name: run
    for module in (
        fidelity,
        servers,
        importing,
        housekeeping,
        firmware,
        reading,
        pulling,
        snapshotting,
        delivery,
        supervising,
        shipping,
        crowds,
        conformance,
        scaling,
        limits,
        systems,
        promises,
        installs,
        examples,
        soaking,
    )
    for name, run in module.BENCHMARKS.items()
}

parser = argparse.ArgumentParser(
    prog="scripts/bench",
    description="Run benchmarks, all by default; exit 1 on a miss. $OCISTORE_BENCH_DIR keeps the images.",
    epilog="\n".join(f"{name:18}{run.__doc__}" for name, run in BENCHMARKS.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("names", nargs="*", metavar="NAME")
parser.add_argument("--rounds", type=int, default=5, help="how many runs each median is taken of (default: 5)")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

signal.signal(signal.SIGINT, signal.default_int_handler)  # In a background job, its commands would ignore Ctrl-C.
print(f"{os.cpu_count()} cores, {platform.machine()}, Linux {platform.release()}, Python {platform.python_version()}")
for name in arguments.names or BENCHMARKS:
    print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
    BENCHMARKS[name](arguments.rounds)
sys.exit(1 if measure.missed else 0)
