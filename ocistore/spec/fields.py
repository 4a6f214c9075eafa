"""Reading JSON as AosCore does: keys in any letter case, null as absent, unknown keys ignored."""

import binascii
import json
import math
from collections.abc import Callable
from typing import Self, TypeVar

from ocistore.errors import FormatError, LimitError, NotFoundError, OcistoreError, UsageError, quoted
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.spec.duration import parse_duration

T = TypeVar("T")

_KINDS: dict[type, str] = {dict: "an object", list: "a list", str: "a string", bool: "true or false"}


def read_document(path: str, what: str) -> bytes:
    """A small file that the user names. `-` is standard input."""
    try:
        with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
            data = file.read(limits.DOCUMENT_SIZE + 1)
    except OSError as error:
        kind = NotFoundError if isinstance(error, FileNotFoundError) else UsageError
        raise kind(f"cannot read {what} in {path}: {error.strerror}") from None
    if len(data) > limits.DOCUMENT_SIZE:
        raise LimitError(f"{path} is past the limit of {limits.DOCUMENT_SIZE:,} bytes for {what}")
    return data


def load_json(data: bytes, what: str) -> object:
    """Parse a document in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    limits.check(len(data), limits.DOCUMENT_SIZE, f"the size of {what}")
    if not data.strip():
        raise FormatError(f"{what} is empty")
    try:
        return json.loads(data)
    except json.JSONDecodeError as error:
        raise FormatError(f"{what} is not JSON: {error.msg} at line {error.lineno}, column {error.colno}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FormatError(f"{what} is not JSON: line {line} is not UTF-8 or UTF-16 text") from None
    except (ValueError, RecursionError):
        raise FormatError(f"{what} is not usable JSON: it nests too deeply, or has an enormous number") from None


def dump_json(document: object) -> bytes:
    """The compact form in which we write documents."""
    return json.dumps(document, separators=(",", ":")).encode()


class Fields:
    """One JSON object, read key by key. Each error names the document and the path to the key."""

    def __init__(self, value: object, what: str, path: str = "") -> None:
        self._what, self._path = what, path
        if not isinstance(value, dict):
            raise FormatError(f"{what}: {path.rstrip('.') or 'the document'} must be an object")
        self.original: dict[str, object] = value
        self._values = {str(key).lower(): item for key, item in value.items() if item is not None}

    @classmethod
    def parse(cls, data: bytes, what: str) -> Self:
        return cls(load_json(data, what), what)

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._values

    def error(self, key: str, problem: str) -> FormatError:
        return FormatError(f"{self._what}: {self._path}{key} {problem}")

    def first(self, *keys: str) -> str:
        """Of several spellings of a key, the first that is present."""
        return next((key for key in keys if key in self), keys[0])

    def require(self, *keys: str) -> None:
        for key in keys:
            if self.raw(key) in (None, ""):
                raise self.error(key, "is missing")

    def raw(self, key: str) -> object:
        return self._values.get(key.lower())

    def text(self, key: str, default: str = "") -> str:
        return self._text(key, self._typed(key, str, default))

    def texts(self, key: str) -> tuple[str, ...]:
        return tuple(self._text(f"{key}[{n}]", item) for n, item in enumerate(self._typed(key, list, [])))

    def flag(self, key: str, default: bool = False) -> bool:
        return self._typed(key, bool, default)

    def choice(self, key: str, choices: tuple[str, ...]) -> str:
        """One of `choices`, the first by default."""
        value = self.text(key) or choices[0]
        if value not in choices:
            raise self.error(key, f"must be one of {', '.join(choices)}, not {quoted(value)}")
        return value

    def number(self, key: str, maximum: float = math.inf) -> float | None:
        """A number from 0 to `maximum`. AosCore takes one in a string too."""
        value = self.raw(key)
        if value is None:
            return None
        try:
            number = value if type(value) is int else float(str(value))
        except ValueError:
            number = math.nan
        if not 0 <= number <= min(maximum, 2**64 - 1):
            bound = f"from 0 to {maximum:g}" if maximum < 2**32 else "from 0 to 2^64"
            raise self.error(key, f"must be a number {bound}, not {quoted(json.dumps(value, default=str), 40)}")
        return number

    def integer(self, key: str, maximum: float = math.inf) -> int | None:
        number = self.number(key, maximum)
        if number is not None and number != int(number):
            raise self.error(key, f"must be a whole number, not {number}")
        return None if number is None else int(number)

    def duration(self, key: str) -> float | None:
        """In seconds."""
        return self.converted(key, parse_duration, str(self.raw(key))) if key in self else None

    def digest(self, key: str) -> Digest:
        self.require(key)
        return self.converted(key, Digest, self.text(key))

    def base64(self, key: str) -> bytes:
        """Line breaks are skipped: the cloud's messages have them."""
        try:
            return binascii.a2b_base64("".join(self.text(key).split()), strict_mode=True)
        except ValueError:
            raise self.error(key, "is not base64") from None

    def converted(self, key: str, convert: Callable[[str], T], text: str) -> T:
        try:
            return convert(text)
        except OcistoreError as error:
            raise self.error(key, f"is wrong: {error}") from None

    def section(self, key: str) -> "Fields":
        """An absent object reads as an empty one."""
        return Fields(self._typed(key, dict, {}), self._what, f"{self._path}{key}.")

    def sections(self, key: str) -> list["Fields"]:
        items = self._typed(key, list, [])
        return [Fields(item, self._what, f"{self._path}{key}[{n}].") for n, item in enumerate(items)]

    def keys(self, key: str) -> tuple[str, ...]:
        """The keys of a map. Unlike the names of fields they keep their case."""
        return tuple(self._text(key, name) for name in self._typed(key, dict, {}))

    def mapping(self, key: str) -> dict[str, str]:
        """A map of strings. Numbers count as their text."""
        return {
            self._text(key, name): self._text(f"{key}.{name}", str(value) if type(value) in (int, float) else value)
            for name, value in self._typed(key, dict, {}).items()
            if value is not None
        }

    def _typed(self, key: str, kind: type[T], default: T) -> T:
        value = self._values.get(key.lower(), default)
        if not isinstance(value, kind):
            raise self.error(key, f"must be {_KINDS[kind]}")
        return value

    def _text(self, key: str, value: object) -> str:
        if not isinstance(value, str):
            raise self.error(key, "must be a string")
        try:
            value.encode()
        except UnicodeEncodeError:
            raise self.error(key, "is not valid Unicode") from None
        return value


def edited(document: bytes, changes: dict[str, object]) -> bytes:
    """The document with some keys replaced, in whatever letter case they were. None deletes one."""
    replaced = {key.lower() for key in changes}
    kept = {key: value for key, value in Fields.parse(document, "it").original.items() if key.lower() not in replaced}
    return dump_json(kept | {key: value for key, value in changes.items() if value is not None})
