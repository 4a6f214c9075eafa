"""Reading JSON as AosCore does: keys in any letter case, null as absent, unknown keys no error."""

import binascii
import json
import math
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Self, TypeVar

from ocistore.errors import FormatError, LimitError, NotFoundError, OcistoreError, UsageError, quoted
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.spec.duration import parse_duration
from ocistore.spec.remarks import Remark, Remarks, did_you_mean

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


class _WrittenObject(dict[str, object]):
    """A JSON object that remembers the keys which a later pair has overwritten."""

    def __init__(self, pairs: list[tuple[str, object]]) -> None:
        super().__init__(pairs)
        counts = Counter(key for key, _ in pairs) if len(self) < len(pairs) else {}
        self.overwritten = [key for key, count in counts.items() if count > 1]


def _without_comments(data: bytes) -> str:
    """With blanks for comments and trailing commas, so that an error's line and column stay true."""

    def blank(match: re.Match[str]) -> str:
        return match[1] or re.sub(r"[^\r\n]", " ", match[0])

    text = data.decode(json.detect_encoding(data), "surrogatepass")
    for unwanted in (r"//[^\r\n]*|/\*(?s:.*?)(?:\*/|\Z)", r",(?=\s*+[\]}])"):
        text = re.sub(rf'("(?:[^"\\\n]|\\.)*+"?)|{unwanted}', blank, text)
    return text


def load_json(data: bytes, what: str, *, by_hand: bool = False) -> object:
    """Parse a document in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    One that may have been written `by_hand` can have comments and trailing commas.
    """
    limits.check(len(data), limits.DOCUMENT_SIZE, f"the size of {what}")
    if not data.strip():
        raise FormatError(f"{what} is empty")
    try:
        if not by_hand:
            return json.loads(data)
        with suppress(json.JSONDecodeError):
            return json.loads(data, object_pairs_hook=_WrittenObject)
        return json.loads(_without_comments(data), object_pairs_hook=_WrittenObject)
    except json.JSONDecodeError as error:
        found = error.doc[error.pos : error.pos + 1]
        hint = ". Use plain double quotes" if found and found in "'\u201c\u201d\u2018\u2019" else ""
        raise FormatError(
            f"{what} is not JSON: {error.msg} at line {error.lineno}, column {error.colno}{hint}"
        ) from None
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

    def __init__(self, value: object, what: str, path: str = "", remarks: Remarks | None = None) -> None:
        """`remarks` learns of each key that is asked for, here and below."""
        self._what, self._path, self._remarks = what, path, remarks
        if not isinstance(value, dict):
            raise FormatError(f"{what}: {path.rstrip('.') or 'the document'} must be an object")
        self.original: dict[str, object] = value
        self._values = {str(key).lower(): item for key, item in value.items() if item is not None}
        self._asked = remarks.watch(value, path) if remarks else {}

    @classmethod
    def parse(cls, data: bytes, what: str) -> Self:
        return cls(load_json(data, what), what)

    @classmethod
    def written(cls, data: bytes, what: str) -> tuple[Self, Remarks]:
        """A document that people write by hand, and what finds the keys in it that have no effect."""
        remarks = Remarks(what)
        return cls(load_json(data, what, by_hand=True), what, remarks=remarks), remarks

    def __contains__(self, key: str) -> bool:
        return self.raw(key) is not None

    def ignore(self, keys: str) -> None:
        """Keys, with spaces between them, that belong in the document although we have no use for them."""
        self._asked.update((key.lower(), key) for key in keys.split())

    def remark(self, key: str, problem: str) -> None:
        """Say that a value has no effect, or not the one that it seems to have."""
        if self._remarks:
            self._remarks.add(Remark(self._path + key, problem))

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
        self._asked[lower := key.lower()] = key
        return self._values.get(lower)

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
            raise self.error(
                key, f"must be one of {', '.join(choices)}, not {quoted(value)}{did_you_mean(value, choices)}"
            )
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

    def lenient(self, read: Callable[[str], T | None], key: str) -> T | None:
        """Read a key that an earlier release passed over. A wrong value is only remarked on, and counts as absent."""
        try:
            return read(key)
        except FormatError as error:
            problem = str(error).removeprefix(f"{self._what}: {self._path}")
            self.remark(key, f"has no effect: {re.sub(f'^{re.escape(key)} ', 'it ', problem)}")
            return None

    def lenient_section(self, key: str) -> "Fields":
        """An object that an earlier release passed over."""
        return self.lenient(self.section, key) or Fields({}, self._what, f"{self._path}{key}.")

    def section(self, key: str) -> "Fields":
        """An absent object reads as an empty one."""
        return Fields(self._typed(key, dict, {}), self._what, f"{self._path}{key}.", self._remarks)

    def passed_on(self, key: str) -> "Fields":
        """An object that another reader looks at, so that none of its keys is without effect here."""
        section = self.section(key)
        section._asked.update((str(name).lower(), name) for name in section.original)
        return section

    def sections(self, key: str) -> list["Fields"]:
        items = self._typed(key, list, [])
        return [Fields(item, self._what, f"{self._path}{key}[{n}].", self._remarks) for n, item in enumerate(items)]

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
        value = default if (found := self.raw(key)) is None else found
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
