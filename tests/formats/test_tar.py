import gzip
import hashlib
import os
import stat
import tarfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocistore.errors import FormatError, LimitError
from ocistore.formats.chunks import ChunkReader
from ocistore.formats.tar import TarReader
from ocistore.spec import limits
from tests.kit.commands import run
from tests.kit.objects import has_object, packs, plain_objects, replace_object
from tests.kit.tars import TIME, directory, file, member, symlink, tar, with_checksum


def read(data, chunk=1 << 20):
    """Each entry with its content. It also proves that framing and contents add up to the input."""
    stream = ChunkReader(data[at : at + chunk] for at in range(0, len(data), chunk))
    seen, found = [], []
    for entry, stored, extents in TarReader(stream, seen.append):
        content = stream.exactly(stored)
        seen.append(content)
        if extents is not None:
            whole, pieces = bytearray(entry.size), ChunkReader([content])
            for offset, length in extents:
                whole[offset : offset + length] = pieces.exactly(length)
            content = bytes(whole)
        found.append((entry, content))
    assert b"".join(seen) == data
    return found


def contents(data):
    return {entry.path: content for entry, content in read(data)}


names = st.binary(min_size=1, max_size=130).filter(lambda name: not set(name) & set(b"/\0") and name.strip(b"."))
files = st.tuples(
    st.lists(names, min_size=1, max_size=3).map(b"/".join),
    st.binary(max_size=1500),
    st.integers(0, 0o7777),
    st.integers(0, 2**32 - 1),
    st.integers(-(2**33), 2**33),
)


@given(st.lists(files, max_size=5), st.sampled_from([tarfile.GNU_FORMAT, tarfile.PAX_FORMAT]), st.integers(1, 3000))
def test_what_was_written_is_read_however_the_stream_is_cut_into_chunks(written, format, chunk):
    members = [file(os.fsdecode(path), data, mode, uid=uid, mtime=time) for path, data, mode, uid, time in written]
    found = read(tar(*members, format=format), chunk)
    assert [(e.path, data, stat.S_IMODE(e.mode), e.uid, e.mtime // 10**9) for e, data in found] == written


SAMPLE = tar(directory("d"), file("d/" + "n" * 120, b"x" * 700, xattrs={"user.a": b"b"}), symlink("s", "d"))


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, 3583), st.integers(0, 255)), min_size=1, max_size=6))
def test_a_mutated_tar_is_read_or_refused_with_our_own_error(changes):
    data = bytearray(SAMPLE)
    for position, byte in changes:
        data[position] = byte
    for header in (0, 512, 1536, 3072):
        data[header : header + 512] = with_checksum(data[header : header + 512])
    try:
        found = read(bytes(data))
    except FormatError:
        return
    assert not any(part in (b".", b"..") for entry, _ in found for part in entry.path.split(b"/"))


@pytest.mark.needs("tar")
@pytest.mark.parametrize("format", ["v7", "ustar", "oldgnu", "gnu", "posix"])
def test_each_format_of_gnu_tar_is_read(tmp_path, format):
    name = "file" if format == "v7" else f"{'p' * 90}/{'q' * 90}"
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("content")
    run("tar", f"--format={format}", "-C", tmp_path, "-cf", tmp_path / "t.tar", name)
    assert contents((tmp_path / "t.tar").read_bytes()) == {name.encode(): b"content"}


@pytest.mark.needs("tar")
@pytest.mark.parametrize(
    "format", ["--format=gnu", *(f"--format=posix --sparse-version={v}" for v in ("0.0", "0.1", "1.0"))]
)
def test_sparse_files_read_as_zeros_and_take_no_disk(tmp_path, compression, store, image, format):
    with open(tmp_path / "sparse", "wb") as sparse:
        for number in range(60):  # Enough runs to need further blocks for the map.
            sparse.seek(number * 200_000 + 8192)
            sparse.write(b"run %d" % number)
        sparse.truncate(20_000_000)
    run("tar", "--sparse", *format.split(), "-C", tmp_path, "-cf", tmp_path / "t.tar", "sparse")
    data, expected = (tmp_path / "t.tar").read_bytes(), (tmp_path / "sparse").read_bytes()
    assert len(data) < 1_000_000 and contents(data) == {b"sparse": expected}
    store.import_image(image(data), "sparse:1")
    (stored,) = packs(store.root) or plain_objects(store.root)
    assert has_object(store.root, expected) and stored.stat().st_blocks * 512 < 1_000_000
    assert store.verify() == []
    replace_object(store.root, expected, expected[:-1] + b"!")  # In a hole, which the diff_id does not cover.
    assert [found.path for found in store.verify()] == ["/sparse"]


def test_a_global_header_sets_defaults_but_no_names():
    data = tar(file("a"), file("b", pax={"uid": "9"}), pax_headers={"uid": "5", "path": "same", "comment": "c"})
    assert [(entry.path, entry.uid, entry.mtime) for entry, _ in read(data)] == [
        (b"a", 5, TIME * 10**9),
        (b"b", 9, TIME * 10**9),
    ]


@pytest.mark.parametrize("length", [515, 600, 1024, 1100, 1536, 2048, 10240])
def test_a_tar_may_stop_anywhere_after_its_last_files_data(length):
    assert contents(tar(file("a", "abc"))[:length]) == {b"a": b"abc"}


def test_an_empty_stream_and_extra_padding_are_accepted():
    assert read(b"") == []
    assert contents(tar(file("a")) + bytes(12345) + b"junk") == {b"a": b""}


TWO = tar(file("a", "x" * 600), file("b", "y"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TWO[:1536] + b"c" + TWO[1537:], "bad checksum after entry 1"),
        (TWO[:900], "cut short in the middle of a file"),
        (TWO[:1700], "cut short in the middle of a header"),
        (TWO[:1536] + bytes(512) + TWO[1536:], "lone block of zeros"),
        (tar(file("n" * 200))[:1024], "cut short after an extended header"),
        (tar(file("a", pax={"size": "-1"})), "needs a number"),
        (tar(file("a", pax={"path": "a\0b"})), "NUL byte"),
        (tar(file("a", uid=2**32)), "out of range"),
        (tar(symlink("a", "")), "symlink 'a' is empty"),
        (tar(member("a", b"M", mode=0)), "unknown type"),
        (tar(file("a", "x", pax={"GNU.sparse.map": "5,1", "GNU.sparse.size": "3"})), "does not agree"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_tar_is_an_error_and_never_a_shorter_tree(data, message):
    with pytest.raises(FormatError, match=message):
        read(data)


@pytest.mark.parametrize(
    "member",
    [
        file("n" * 256),
        file("d/" * 2100 + "f"),
        file("a", pax={"comment": "c" * limits.EXTENDED_HEADER_SIZE}),
        file("a", xattrs={"user.large": b"v" * (limits.XATTR_SIZE + 1)}),
        file("a", pax={"GNU.sparse.map": "0,0", "GNU.sparse.size": str(2**60)}),
    ],
)
def test_input_past_a_limit_is_refused(member):
    with pytest.raises(LimitError, match="past the limit"):
        read(tar(member))


def test_entries_are_counted_against_their_limit(monkeypatch):
    monkeypatch.setattr(limits, "ENTRIES", 2)
    assert len(read(TWO)) == 2
    with pytest.raises(LimitError, match="number of entries"):
        read(tar(file("a"), file("b"), file("c")))


def test_other_projects_tars_give_their_known_results(testdata):
    def load(name):
        data = (testdata / "tar" / name).read_bytes()
        return gzip.decompress(data) if name.endswith(".gz") else data

    for name in ("gnu.tar", "star.tar", "v7.tar"):
        assert {path: len(data) for path, data in contents(load(name)).items()} == {b"small.txt": 5, b"small2.txt": 11}
    sparse = contents(load("sparse-formats.tar"))
    assert sparse.pop(b"end") == b"end\n"
    assert [hashlib.md5(data).hexdigest() for data in sparse.values()] == ["6f53234398c2449fe67c1812d993012f"] * 4
    assert len(contents(load("pax-nil-sparse-data.tar"))[b"sparse.db"]) == 1000
    assert b"\x80\x81\x82\x83" in next(iter(contents(load("gnu-not-utf8.tar"))))
    assert list(contents(load("gnu-multi-hdrs.tar"))) == [b"GNU2/GNU2/long-path-name"]
    assert contents(load("extranils.tar.gz")) == contents(load("notenoughnils.tar.gz")) == {b"file": b""}
    for name in ("ustar.tar", "pax.tar", "hardlink.tar", "xattrs.tar"):
        listed = run("tar", "-tf", testdata / "tar" / name).split()
        assert list(contents(load(name))) == [path.rstrip("/").encode() for path in listed]
    assert (b"user.key", b"value") in read(load("xattrs.tar"))[0][0].xattrs


def test_other_projects_tars_are_rebuilt_byte_for_byte(testdata, store, image):
    for number, path in enumerate(sorted((testdata / "tar").iterdir())):
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        store.import_image(image(data), f"tar:{number}")
    assert len(store.items()) == 13 and store.verify() == []
