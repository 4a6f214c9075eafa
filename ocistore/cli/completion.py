"""Shell completion. Importing this teaches click that bash splits an item's name at its colon."""

import click
from click import shell_completion

VARIABLE = "_OCISTORE_COMPLETE"


@shell_completion.add_completion_class
class _Bash(shell_completion.BashComplete):
    """Completion for bash, which joins again what bash has split at colons."""

    _kept = 0
    """How much of the word bash will leave standing."""

    def get_completion_args(self) -> tuple[list[str], str]:
        pieces, last = super().get_completion_args()
        words: list[str] = []
        for piece in (*pieces, last):
            if words and (piece == ":" or words[-1].endswith(":")):
                words[-1] += piece
            else:
                words.append(piece)
        self._kept = words[-1].rfind(":") + 1
        return words[:-1], words[-1]

    def format_completion(self, item: shell_completion.CompletionItem) -> str:
        return f"{item.type},{item.value[self._kept :]}"


def script(command: click.Command, shell: str) -> str:
    completer = shell_completion.get_completion_class(shell)
    assert completer is not None
    return completer(command, {}, "ocistore", VARIABLE).source()
