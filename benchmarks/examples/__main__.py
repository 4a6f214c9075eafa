"""Plays one scene, in namespaces of its own. Run as: SCENE DIRECTORY."""

import signal
import sys
from pathlib import Path

from benchmarks.examples.machine import machine
from benchmarks.examples.scenes import SCENES

signal.signal(signal.SIGINT, signal.default_int_handler)  # In a background job, its commands would ignore Ctrl-C.
with machine(Path(sys.argv[2])) as reader:
    SCENES[sys.argv[1]](reader)
