"""A small tar builder, on Python's tarfile, so that a case takes a line."""

import io
import tarfile

TIME = 1_700_000_000


def member(name, kind, data=b"", *, mode, xattrs=None, pax=None, **fields):
    info = tarfile.TarInfo(name)
    info.type, info.size, info.mode, info.mtime = kind, len(data), mode, TIME
    info.pax_headers = dict(pax or {})
    for key, value in (xattrs or {}).items():
        info.pax_headers[f"SCHILY.xattr.{key}"] = value.decode(errors="surrogateescape")
    for field, value in fields.items():
        setattr(info, field, value)
    return info, data


def file(name, data=b"", mode=0o644, **fields):
    return member(name, tarfile.REGTYPE, data.encode() if isinstance(data, str) else data, mode=mode, **fields)


def directory(name, mode=0o755, **fields):
    return member(name, tarfile.DIRTYPE, mode=mode, **fields)


def symlink(name, target, **fields):
    return member(name, tarfile.SYMTYPE, mode=0o777, linkname=target, **fields)


def hard_link(name, target):
    return member(name, tarfile.LNKTYPE, mode=0o644, linkname=target)


def device(name, major, minor, kind=tarfile.CHRTYPE):
    return member(name, kind, mode=0o660, devmajor=major, devminor=minor)


def fifo(name):
    return member(name, tarfile.FIFOTYPE, mode=0o600)


def tar(*members, format=tarfile.PAX_FORMAT, **options):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=format, **options) as archive:
        for info, data in members:
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def with_checksum(header):
    """A header that has been tampered with, made valid again."""
    total = sum(header[:148]) + 8 * ord(" ") + sum(header[156:512])
    return header[:148] + b"%06o\0 " % total + header[156:]
