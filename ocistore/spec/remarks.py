"""Finding what has no effect in a document that a person wrote: the keys that its reader never asked for."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ocistore.errors import quoted

_MOST = 20
_MOST_GUESSES = 500  # Comparing words is slow, and nobody has made more slips than this by hand.
_COMMENTS = "_", "$", "#", "//", "comment"
"""How the keys start that people use in place of comments."""


class Remark(NamedTuple):
    """A key or a value that has no effect."""

    path: str
    """The keys that lead to it, with dots between them."""
    problem: str
    meant: str = ""
    """The key that was probably meant, as its reader spells it."""


class Remarks:
    """The keys that have been asked for in each object of one document, and the remarks on its values."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._objects: dict[int, tuple[dict[str, object], str, dict[str, str]]] = {}
        self._on_values: list[Remark] = []
        self._homes: dict[str, tuple[str, str]] = {}
        """For each key that is asked for anywhere, a path where that is, and its spelling."""
        self._guesses = 0

    def watch(self, value: dict[str, object], path: str) -> dict[str, str]:
        """Returns where to enter each key that is asked for, under its lower case."""
        return self._objects.setdefault(id(value), (value, path, {}))[2]

    def add(self, remark: Remark) -> None:
        self._on_values.append(remark)

    def found(self) -> list[Remark]:
        """Call it when the whole document has been read."""
        watched, self._guesses = reversed(self._objects.values()), 0
        self._homes = {word: (path, spelt) for _, path, asked in watched for word, spelt in asked.items()}
        on_keys = (each for value, path, asked in self._objects.values() for each in self._on_keys(value, path, asked))
        return list(dict.fromkeys((*on_keys, *self._on_values)))

    def text(self, remark: Remark) -> str:
        return f"{self._what}: {quoted(remark.path, 100)} {remark.problem}"

    def texts(self, remarks: Iterable[Remark] | None = None) -> tuple[str, ...]:
        """The warnings to show, for these remarks or for all."""
        texts = list(map(self.text, self.found() if remarks is None else remarks))
        more = [f"{self._what}: {len(texts) - _MOST:,} more keys have no effect"] if len(texts) > _MOST else []
        return *texts[:_MOST], *more

    def _on_keys(self, value: dict[str, object], path: str, asked: dict[str, str]) -> Iterator[Remark]:
        seen = set()
        for key in (*getattr(value, "overwritten", ()), *(key for key, item in value.items() if item is not None)):
            if key.lower() in asked and key.lower() in seen:
                yield Remark(path + key, "is given twice, and only the last counts", asked[key.lower()])
            elif key.lower() not in asked and not key.lower().startswith(_COMMENTS):
                yield self._on_unknown(key, path, asked)
            seen.add(key.lower())

    def _on_unknown(self, key: str, path: str, asked: dict[str, str]) -> Remark:
        homes, self._guesses = self._homes, self._guesses + 1
        if self._guesses > _MOST_GUESSES:
            return Remark(path + key, "has no effect")
        if near := closest(key, asked.values(), 0.8 if key.lower() in homes else 0.7):
            return Remark(path + key, f"has no effect; did you mean {near}?", near)
        if word := closest(key, homes, 0.85):
            place, spelt = homes[word]
            where = f"under {place.rstrip('.')}" if place else "at the top"
            return Remark(path + key, f"has no effect here; did you mean {spelt} {where}?", spelt)
        return Remark(path + key, "has no effect")


def keys_like(pattern: str, document: object) -> Iterator[str]:
    """The paths of the keys that match, at any depth and in any letter case, even where no reader looks."""
    pending = [("", document)]
    while pending:
        path, value = pending.pop()
        for key, item in value.items() if isinstance(value, dict) else ():
            if item is not None and not key.lower().startswith(_COMMENTS):
                pending.append((f"{path}{key}."[-200:], item))
                if re.search(pattern, key, re.IGNORECASE):
                    yield path + key


def closest(word: str, candidates: Iterable[str], likeness: float = 0.7) -> str:
    """The candidate that a word may be a slip for, whatever its letter case; empty if there is none."""
    import difflib

    by_lower_case = {candidate.lower(): candidate for candidate in candidates}
    near = difflib.get_close_matches(word[:100].lower(), by_lower_case, 1, likeness)
    return by_lower_case[near[0]] if near else ""


def did_you_mean(word: str, candidates: Iterable[str]) -> str:
    """The end of a message about a wrong value."""
    near = closest(word, candidates)
    return f"; did you mean {quoted(near)}?" if near else ""
