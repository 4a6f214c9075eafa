"""Durations in AosCore's three forms: `1h30m`, ISO 8601, and a number of seconds."""

import re

from ocistore.errors import FormatError, quoted

DAY = 86400
_YEAR = 31556925.97474
_UNITS = {
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1,
    "m": 60,
    "h": 3600,
    "d": DAY,
    "w": 7 * DAY,
    "y": _YEAR,
}
_ISO_UNITS = (_YEAR, _YEAR / 12, 7 * DAY, DAY, 3600, 60, 1)

_NUMBER = r"[0-9]{1,20}(?:\.[0-9]{1,20})?"
_TERM = rf"({_NUMBER})({'|'.join(_UNITS)})"
_ISO = "P(?:(n)Y)?(?:(n)M)?(?:(n)W)?(?:(n)D)?(?:T(?:(n)H)?(?:(n)M)?(?:(n)S)?)?".replace("n", _NUMBER)


def parse_duration(text: str) -> float:
    """The duration in seconds. No setting has a use for a negative one, so those are refused."""
    text = text.strip()
    if re.fullmatch(_NUMBER, text):
        return int(float(text) + 0.5)
    if match := re.fullmatch(_ISO, text):
        return sum(float(count) * unit for count, unit in zip(match.groups(), _ISO_UNITS, strict=True) if count)
    if re.fullmatch(f"(?:{_TERM})+", text):
        return sum(float(count) * _UNITS[unit] for count, unit in re.findall(_TERM, text))
    raise FormatError(f"{quoted(text)} is not a duration: write it as 30d, 1h30m, PT90M or a number of seconds")
