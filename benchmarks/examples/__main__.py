"""Plays one scene, in namespaces of its own. Run as: SCENE DIRECTORY."""

import sys
from pathlib import Path

from benchmarks.examples.machine import machine
from benchmarks.examples.scenes import SCENES

with machine(Path(sys.argv[2])) as reader:
    SCENES[sys.argv[1]](reader)
