"""The order of versions: SemVer's where they are SemVer, and the natural one for all else."""

import re

_Part = tuple[int, int, str]
VersionKey = tuple[list[_Part], bool, list[_Part], str]


def version_key(version: str) -> VersionKey:
    release, _, prerelease = version.removeprefix("v").partition("+")[0].partition("-")
    numbers = [_part(part) for part in re.findall(r"[0-9]+|[^0-9.]+", release)]
    return numbers, not prerelease, [_part(part) for part in prerelease.split(".")], version


def _part(text: str) -> _Part:
    return (0, int(text), "") if text.isascii() and text.isdigit() else (1, 0, text)
