import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from fuzz import TARGETS

HOME = Path(os.environ.get("OCISTORE_FUZZ_DIR", "/var/tmp/ocistore-fuzz"))
LIMITS = "-rss_limit_mb=1024", "-malloc_limit_mb=1024", "-timeout=30", "-max_len=65536"

parser = argparse.ArgumentParser(
    prog="scripts/fuzz",
    description="Fuzz parsers, all by default, with 1 GB of memory and 30 s for an input; exit 1 on a finding.",
    epilog=f"The parsers are {', '.join(TARGETS)}. $OCISTORE_FUZZ_DIR keeps the corpus and the findings.",
)
parser.add_argument("names", nargs="*", metavar="NAME")
parser.add_argument("--minutes", type=float, default=10, help="for each parser (default: 10)")
parser.add_argument(
    "--jobs", type=int, default=os.cpu_count(), help="how many run at once (default: one for each core)"
)
parser.add_argument("--replay", metavar="FILE", help="give just this input to one parser")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(TARGETS):
    parser.error(f"no such parser: {', '.join(sorted(unknown))}")


def fuzz(name):
    """Returns whether nothing was found."""
    (corpus := HOME / name / "corpus").mkdir(parents=True, exist_ok=True)
    flags = *LIMITS, f"-max_total_time={int(arguments.minutes * 60)}", f"-artifact_prefix={HOME / name}/"
    with tempfile.TemporaryDirectory(dir="/dev/shm") as work, open(log := HOME / name / "log", "w") as output:
        command = sys.executable, "-m", "fuzz.engine", name, work, *flags, arguments.replay or corpus
        status = subprocess.run(command, stdout=output, stderr=output, check=False).returncode
    said = log.read_text(errors="replace")
    if status or arguments.replay:
        print(f"{name}:", *[line for line in said.splitlines() if line[:1] != "#"][-30:], sep="\n  ", flush=True)
    else:
        runs, edges, peak = re.search(r"#(\d+)\s+DONE\s+cov: (\d+) .* rss: (\d+)Mb", said).groups()
        print(
            f"{name}: nothing found in {int(runs):,} inputs, which reached {int(edges):,} edges and {peak} MB",
            flush=True,
        )
    return not status


with ThreadPoolExecutor(arguments.jobs) as pool:
    sys.exit(0 if all(list(pool.map(fuzz, arguments.names or TARGETS))) else 1)
