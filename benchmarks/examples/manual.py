"""Finding the examples in the manual's pages."""

import re
from typing import NamedTuple

from tests.kit.releases import TOP

PAGES = {path.name: path for path in (TOP / "README.md", *sorted(TOP.glob("docs/*.md")))}


class Example(NamedTuple):
    """A command, or the content of a file."""

    place: str
    text: str
    is_command: bool


def examples_of(page):
    """A block with no language is a diagram or an output, and so no example."""
    text = PAGES[page].read_text()
    for block in re.finditer(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        language, body, place = block[1], block[2], f"{page}:{text.count(chr(10), 0, block.start()) + 1}"
        if language in ("sh", "console") and not body.startswith("#!"):
            start = r"^\$ " if language == "console" else "^"
            for number, command in enumerate(re.findall(start + "(.+)", body.replace("\\\n", ""), re.MULTILINE), 1):
                yield Example(f"{place}, command {number}", command, is_command=True)
        elif language:
            yield Example(place, body, is_command=False)
