"""A group whose help lists its commands by what a person is doing."""

from collections.abc import Mapping
from typing import Any

import click


class SectionedGroup(click.Group):
    """A group with headings in its help. Each has the names of its commands, with spaces between them."""

    def __init__(self, *arguments: Any, sections: Mapping[str, str], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.sections = {heading: names.split() for heading, names in sections.items()}

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.list_commands(ctx)))
        for heading, names in self.sections.items():
            texts = (self.commands[name].get_short_help_str(formatter.width - width - 6) for name in names)
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), text) for name, text in zip(names, texts, strict=True)])
