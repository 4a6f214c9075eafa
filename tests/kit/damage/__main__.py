import collections
import json
import os
import random
import sys
from pathlib import Path

from tests.kit.damage import files, writes
from tests.kit.damage.specimen import Specimen

directory, kind, seed, *count = Path(sys.argv[1]), *sys.argv[2:]
if kind == "writes" and "LD_PRELOAD" not in os.environ:
    os.execve(sys.executable, sys.orig_argv, os.environ | {"LD_PRELOAD": str(writes.build_library(directory))})

specimen, choose, module = Specimen(directory), random.Random(seed), {"files": files, "writes": writes}[kind]
faults, healed, problems = module.faults(specimen), 0, collections.defaultdict(list)
faults = choose.sample(faults, int(count[0])) if count else faults
for fault in faults:
    healed += module.trial(specimen, fault, choose)
    for problem, detail in specimen.problems:
        problems[problem].append(f"{' '.join(map(str, fault))}: {detail}")
    specimen.problems.clear()
print(json.dumps({"tried": len(faults), "healed": healed, "problems": problems}))
