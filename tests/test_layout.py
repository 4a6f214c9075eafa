"""The rules of the source's layout that import-linter does not check."""

import ast
import graphlib
import re
from pathlib import Path

import ocistore

TOP = Path(ocistore.__file__).parent
SOURCES = {
    ".".join(path.relative_to(TOP.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in TOP.rglob("*.py")
}


def nodes(kind):
    return [(module, node) for module, tree in SOURCES.items() for node in ast.walk(tree) if isinstance(node, kind)]


def test_no_files_import_each_other_even_late_or_for_types_alone():
    imports = {module: set() for module in SOURCES}
    for module, node in nodes(ast.ImportFrom):
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        imports[module] |= {name if name in SOURCES else node.module for name in names} & SOURCES.keys()
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(SOURCES) > 200


def test_a_string_names_a_module_only_for_loading_it_late_from_above():
    texts = {(module, node.value) for module, node in nodes(ast.Constant) if isinstance(node.value, str)}
    named = {(module, text) for module, text in texts if text.rstrip(".") in SOURCES.keys() - {"ocistore"}}
    assert named == {
        ("ocistore", "ocistore.api."),
        ("ocistore.cli", "ocistore.cli.completion"),
        ("ocistore.cli.group", "ocistore.cli."),
    }


def test_every_class_starts_by_saying_what_it_is():
    starts = {f"{module}.{node.name}": ast.get_docstring(node) or "" for module, node in nodes(ast.ClassDef)}
    assert [name for name, text in starts.items() if not text or re.match(r"(It|Its|They|Call|Safe)\b", text)] == []
