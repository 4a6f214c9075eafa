"""Runs one target under atheris. Run as: NAME DIRECTORY LIBFUZZER-FLAGS... CORPUS."""

import hashlib
import importlib
import pkgutil
import random
import sys
from contextlib import suppress
from pathlib import Path

import atheris

from fuzz import target_class
from fuzz.json_values import mutated

name, directory, *flags, corpus = sys.argv[1:]
with atheris.instrument_imports(include=["ocistore"]):
    import ocistore

    kind = target_class(name)
    for package in ("aos", "api", "delta", "formats", "spec", "store", "transfer", "tree"):  # Many load late.
        top = importlib.import_module(f"ocistore.{package}")
        for module in pkgutil.walk_packages(top.__path__, f"{top.__name__}."):
            importlib.import_module(module.name)

target = kind(Path(directory))
for seed in target.seeds if Path(corpus).is_dir() else ():
    Path(corpus, hashlib.sha1(seed).hexdigest()).write_bytes(seed)


def feed(data):
    with suppress(ocistore.OcistoreError):
        target(data)


def mutate(data, most, seed):
    """Flipping bytes seldom leaves JSON whole, so most often one of its values is changed."""
    choose = random.Random(seed)
    if choose.random() < 0.8:
        with suppress(ValueError, RecursionError):
            return mutated(data, choose)[:most]
    return atheris.Mutate(data, most)


atheris.Setup([sys.argv[0], *flags, corpus], feed, custom_mutator=mutate)
atheris.Fuzz()
