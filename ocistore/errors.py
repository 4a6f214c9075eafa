"""One class per kind of failure, each with the exit code that the command line gives it."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class OcistoreError(Exception):
    """Any failure. The message names the cause and, where there is one, the remedy."""

    exit_code = 1
    _item: object = None


class FormatError(OcistoreError):
    """Input that is not what it claims to be, or is of a kind that ocistore does not read."""


class LimitError(FormatError):
    """Input past one of the limits in `docs/security.md`."""


class UsageError(OcistoreError):
    """A wrong argument or setting."""

    exit_code = 2


class NotFoundError(OcistoreError):
    """An item, file, blob or platform that is not there."""

    exit_code = 3


class IntegrityError(OcistoreError):
    """A mismatch between bytes and their size, digest or signature."""

    exit_code = 4


class NoSpaceError(OcistoreError):
    """A lack of space on the disk, or in the share of it that the store may use."""

    exit_code = 5
    lacking: int | None = None
    """The bytes that would be lacking even after eviction, if that is known."""


class StateError(OcistoreError):
    """A request for something that is in use, or not in a state that allows it."""

    exit_code = 6


class ReadOnlyError(OcistoreError):
    """A write to a filesystem that is read-only."""

    @classmethod
    def at(cls, path: str) -> "ReadOnlyError":
        remedy = "If it has had errors, check it with fsck; then mount it read-write"
        return cls(f"{path} cannot be written, since it is on a read-only file system. {remedy}")


@contextmanager
def step(name: str) -> Iterator[None]:
    """Put the name of the step that failed in front of an error's message."""
    try:
        yield
    except OcistoreError as error:
        error.args = (f"{name}: {error}",)
        raise


@contextmanager
def about(item: object) -> Iterator[None]:
    """Lay a failure to an item, unless it is already laid to one. Its message then starts with the item's name."""
    try:
        with system_errors():
            yield
    except OcistoreError as error:
        if error._item is None:
            error._item, error.args = item, (f"{item}: {error}",)
        raise


def explained(cause: OcistoreError, error: OcistoreError) -> OcistoreError:
    """An error whose message follows that of its cause, and which is laid to the same item."""
    error._item, error.args = cause._item, (f"{cause}. {error}",)
    return error


def is_about(error: OcistoreError, item: object) -> bool:
    return bool(error._item == item)


@contextmanager
def system_errors() -> Iterator[None]:
    """Turn the operating system's errors into ours. A closed pipe is left alone: it is no failure."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        place = f"{error.filename}: " if isinstance(error.filename, str) else ""
        message = f"{place}{error.strerror or error}"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise NoSpaceError(f"{message}; free some space, with `ocistore gc` for one") from error
        if error.errno == errno.EROFS:
            raise ReadOnlyError.at(place.removesuffix(": ") or "a file") from error
        if error.errno == errno.ENOENT:
            raise NotFoundError(message) from error
        raise OcistoreError(message) from error


def quoted(text: bytes | str, limit: int = 200) -> str:
    """Untrusted text, quoted and cut to a length that suits a message."""
    if isinstance(text, bytes):
        text = text.decode(errors="backslashreplace")
    return f"'{text}'" if len(text) <= limit else f"'{text[:limit]}...'"


def escaped(text: str) -> str:
    """Text in which no control character reaches a terminal."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else _escape(character) for character in text)


def _escape(character: str) -> str:
    undecodable_byte = "\udc80" <= character <= "\udcff"
    return f"\\x{ord(character) & 0xFF:02x}" if undecodable_byte else character.encode("unicode_escape").decode()


def one_of(value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise UsageError(f"{quoted(value)} is not one of {', '.join(choices)}")
    return value


def may_pass(error: OcistoreError) -> bool:
    """Whether a failure is of no kind that says otherwise, as that of a link is. Trying again may then help."""
    return type(error) is OcistoreError
