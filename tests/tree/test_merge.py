import posixpath
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocistore.errors import FormatError, LimitError
from ocistore.tree.entry import HARD_LINK, Entry, clean_path
from ocistore.tree.merge import lowerdir, merge

FILE, DIRECTORY, SYMLINK = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755, stat.S_IFLNK | 0o777

paths = st.lists(st.sampled_from([b"a", b"b", b"c"]), min_size=1, max_size=3).map(tuple)
layers = st.lists(
    st.lists(st.tuples(st.sampled_from(["file", "directory", "whiteout", "opaque"]), paths), max_size=8), max_size=4
)


def entries(layer, number):
    def entry(kind, path):
        if kind == "whiteout":
            return Entry(b"/".join([*path[:-1], b".wh." + path[-1]]), FILE)
        if kind == "opaque":
            return Entry(b"/".join([*path, b".wh..wh..opq"]), FILE)
        return Entry(b"/".join(path), FILE if kind == "file" else DIRECTORY, uid=number)

    return [entry(*step) for step in layer]


def model(stack):
    """The rules again, on a flat dictionary of paths."""
    tree = {}

    def clear_below(path):
        for other in [other for other in tree if other[: len(path)] == path and other != path]:
            del tree[other]

    for number, layer in enumerate(stack, 1):
        for kind, path in layer:
            if kind in ("whiteout", "opaque"):
                clear_below(path)
            if kind == "whiteout":
                tree.pop(path, None)
        for kind, path in layer:
            if kind in ("file", "directory"):
                for parent in (path[:length] for length in range(1, len(path))):
                    if tree.get(parent, (FILE,))[0] == FILE:
                        tree[parent] = DIRECTORY, 0
                if kind == "file":
                    clear_below(path)
                tree[path] = FILE if kind == "file" else DIRECTORY, number
    return {b"/".join(path): facts for path, facts in tree.items()}


@settings(max_examples=500)
@given(layers)
def test_the_merge_agrees_with_a_flat_model(stack):
    tree = merge(entries(layer, number) for number, layer in enumerate(stack, 1))
    assert {path: (node.mode, node.uid) for path, node in tree.walk() if path} == model(stack)


@given(layers)
def test_a_lowerdir_shows_no_marker_names(stack):
    for layer in stack:
        assert not any(b".wh." in path for path, _ in lowerdir(entries(layer, 1)).walk())


@given(st.lists(st.sampled_from([b"", b".", b"..", b"a", b".b", b"..."]), max_size=8).map(b"/".join))
def test_no_cleaned_path_leaves_the_tree(path):
    assert clean_path(path) == posixpath.normpath(b"/root/..//" + path).lstrip(b"/")


def test_links_are_counted():
    tree = merge([[Entry(b"d/e/f", FILE), Entry(b"g", HARD_LINK, link=b"d/e/f"), Entry(b"d/h", DIRECTORY)]])
    assert {path: node.links for path, node in tree.walk()} == {
        b"": 3,
        b"d": 4,
        b"d/e": 2,
        b"d/e/f": 2,
        b"d/h": 2,
        b"g": 2,
    }
    assert tree.find(b"g") is tree.find(b"/d/../d/e/f")


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ([Entry(b"a", HARD_LINK, link=b"absent")], "no file in the image"),
        ([Entry(b"d", DIRECTORY), Entry(b"d/a", HARD_LINK, link=b"d")], "no file in the image"),
        ([Entry(b"a", SYMLINK, link=b"a"), Entry(b"a/b", FILE)], "loop of symlinks"),
        ([Entry(b"", FILE)], "root is not a directory"),
    ],
)
def test_a_layer_that_makes_no_tree_is_refused(layer, message):
    with pytest.raises(FormatError, match=message):
        merge([layer])


def test_the_deepest_path_needs_no_recursion_and_many_are_refused():
    assert len(merge([[Entry(b"d/" * 2000 + b"f", FILE)]]).nodes) == 2002
    with pytest.raises(LimitError, match="imply directories"):
        merge([[Entry(b"%d/" % number + b"d/" * 2000 + b"f", FILE) for number in range(200)]])
