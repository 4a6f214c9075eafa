"""The challenges in a `WWW-Authenticate` header, in which commas part both the challenges and their parameters."""

import re

_PART = re.compile(r'([^\s,="]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*+)"|([^\s,]*)))?')


def parse_challenges(header: str) -> dict[str, dict[str, str]]:
    """The parameters of each, by its scheme. All names are in lower case."""
    challenges: dict[str, dict[str, str]] = {}
    parameters: dict[str, str] = {}
    for match in _PART.finditer(header):
        name, quoted, bare = match[1].lower(), match[2], match[3]
        if quoted is None and bare is None:
            parameters = {}
            challenges.setdefault(name, parameters)
        else:
            parameters.setdefault(name, bare if quoted is None else re.sub(r"\\(.)", r"\1", quoted))
    return challenges
