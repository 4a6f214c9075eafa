"""What `scripts/fuzz` feeds to the parsers.

A target is made with an empty directory. It has `seeds`, which are valid inputs, and is called with one input. It may
return, or raise an `OcistoreError`; anything else is a bug.
"""

import importlib

TARGETS = {
    "tar": "images.Tar",
    "squashfs": "images.Squash",
    "delta": "images.Delta",
    "documents": "documents.Documents",
    "pack": "stored.Packed",
    "layer-index": "stored.Index",
    "to-server": "messages.ToServer",
    "to-unit": "messages.ToUnit",
}


def target_class(name):
    """It is loaded late, so that atheris can instrument what it imports."""
    module, _, kind = TARGETS[name].partition(".")
    return getattr(importlib.import_module(f"fuzz.{module}"), kind)
