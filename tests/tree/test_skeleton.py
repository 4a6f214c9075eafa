import stat

from hypothesis import given, settings
from hypothesis import strategies as st

from ocistore.errors import FormatError
from ocistore.tree.entry import HARD_LINK, Entry
from ocistore.tree.merge import merge
from ocistore.tree.skeleton import skeletons

FILE = stat.S_IFREG | 0o644

directories = st.lists(st.sampled_from([b"a", b"b"]), max_size=2)
names = st.sampled_from([b"a", b"b", b"x", b"y", b"z", b".wh.a", b".wh.x", b".wh..wh..opq"])
paths = st.builds(lambda parents, name: b"/".join([*parents, name]), directories, names)
link_types = st.sampled_from([stat.S_IFLNK, HARD_LINK])
files = paths.map(lambda path: Entry(path, FILE))
entries = st.one_of(
    files,
    files,
    paths.map(lambda path: Entry(path, stat.S_IFDIR)),
    st.builds(lambda path, mode, link: Entry(path, mode, link=link), paths, link_types, paths),
)


def outcome(layers):
    """The error, or else all of the tree but its regular files."""
    try:
        return {path: (node.mode, node.link) for path, node in merge(layers).walk() if node.mode != FILE}
    except FormatError as error:
        return str(error)


@settings(max_examples=600)
@given(st.lists(st.lists(entries, max_size=8), max_size=3))
def test_skeletons_merge_as_the_whole_layers_do(layers):
    assert outcome(skeletons([layer.copy for layer in layers])) == outcome(layers)


def test_only_one_bystander_of_a_directory_and_what_is_linked_to_are_kept():
    layer = [Entry(b"usr/%d" % number, FILE) for number in range(100)]
    link = Entry(b"again", HARD_LINK, link=b"usr/99")
    assert list(skeletons([layer.copy, [link].copy])) == [[layer[0], layer[99]], [link]]
