"""The error of a program that the agent has run, or could not: an instance's command, or a component's handler."""

from ocistore.errors import OcistoreError


class ProgramError(OcistoreError):
    """A failure with the exit code that the program gave, or that a shell would."""

    def __init__(self, message: str, code: int = 0) -> None:
        super().__init__(message)
        self.code = code


def exit_code_of(error: OcistoreError) -> int | None:
    return error.code if isinstance(error, ProgramError) else None
