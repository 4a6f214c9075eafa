"""Reading YAML 1.2, as aos-signer does, into the values that JSON has. PyYAML by itself reads YAML 1.1."""

import json
import re
from collections.abc import Collection

import yaml

from ocistore.errors import FormatError
from ocistore.spec import limits

_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9][0-9_]*|0o[0-7]+|0x[0-9a-fA-F]+",
    "float": r"[-+]?(\.[0-9]+|[0-9][0-9_]*(\.[0-9]*)?)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}
_WORDS_FOR_FLAGS = {"yes": True, "on": True, "y": True, "no": False, "off": False, "n": False}


class _Loader(yaml.SafeLoader):
    """A loader for which `no` and `1:30` are text, `010` is ten, and `1e9` is a number."""

    yaml_implicit_resolvers = {}  # noqa: RUF012  # It is how PyYAML is told to start afresh.


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int:
    text = loader.construct_scalar(node)
    return int(text, 0) if text[:2] in ("0o", "0x") else int(text.replace("_", ""))


for _name, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_name}", re.compile(rf"(?:{_pattern})\Z"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", _integer)


def load_yaml(data: bytes, what: str, flags: Collection[str]) -> object:
    """`flags` are the keys whose values are true or false, for which aos-signer also takes `yes` and `no`."""
    budget = limits.YAML_VALUES

    def plain(value: object, key: str = "") -> object:
        """As JSON would have it. An alias counts each time that it is used."""
        nonlocal budget
        budget -= 1 + (len(value) // 100 if isinstance(value, str) else 0)
        limits.check(limits.YAML_VALUES - budget, limits.YAML_VALUES, f"the number of values in {what}")
        if isinstance(value, dict):
            return {str(name): plain(each, str(name)) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if key in flags and isinstance(value, str):
            return _WORDS_FOR_FLAGS.get(value.lower(), value)
        if isinstance(value, float) and value.is_integer() and abs(value) >= 1000:
            return int(value)
        return value if isinstance(value, int | float | None) else str(value)

    try:
        return plain(yaml.load(data.decode(json.detect_encoding(data)), _Loader))
    except UnicodeDecodeError as error:
        raise FormatError(f"{what}: line {data.count(10, 0, error.start) + 1} is not UTF-8 or UTF-16 text") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or "it does not parse"
        raise FormatError(f"{what} is not YAML: {problem}{f' at line {mark.line + 1}' if mark else ''}") from None
