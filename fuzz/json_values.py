"""Mutations of a JSON document that leave it JSON."""

import copy
import json

ODD = [
    *(None, True, False, [], {}, [None], [[]], [{}], {"": None}),
    *(0, -1, 1, 0.5, 2**31, 2**53, 2**63, 2**64, 10**400, 1e308, float("inf"), float("nan")),
    *("", " ", "0", "-1", "1e999", "nan", "\0", "\ud800", "\x1b[2J", "../..", "/", ":", "%s{}", "ß" * 300, "x" * 5000),
    *("\N{ARABIC-INDIC DIGIT ONE}", "\N{SUPERSCRIPT TWO}", "9" * 5000, "=", "AAAA", "sha256:" + "0" * 64, "http://["),
    *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59", "1969-01-01", "24:00", "P999999999999Y", "1e30h"),
]


def mutated(data, choose):
    document = json.loads(data)
    if not (places := list(_places(document))):
        raise ValueError("it has no values")
    for _ in range(choose.choice([1, 1, 1, 2, 4])):
        (parent, key), (other, other_key) = choose.choice(places), choose.choice(places)
        kind = choose.random()
        if kind < 0.6:
            parent[key] = copy.deepcopy(choose.choice(ODD))
        elif kind < 0.75:
            parent[key] = copy.deepcopy(other[other_key])
        elif kind < 0.9 and isinstance(parent[key], str):
            at = choose.randint(0, len(parent[key]))
            parent[key] = parent[key][:at] + str(choose.choice(ODD))[:40] + parent[key][at + choose.randint(0, 2) :]
        elif isinstance(parent, list):
            parent += copy.deepcopy([parent[key]] * choose.choice([1, 3]))
        else:
            parent[other_key if isinstance(other_key, str) else key.upper()] = copy.deepcopy(parent[key])
    return json.dumps(document).encode()


def _places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from _places(value[key])
