"""Errors that a user sees as one message, with no traceback."""

_LONGEST_PUBLIC = 500


class DaeronError(Exception):
    """A run failed."""

    exit_status = 1

    @property
    def public(self) -> str:
        """What other parties and the logs may be told. Later lines, such as a traceback, may show rows."""
        return str(self).partition("\n")[0].removesuffix(":")[:_LONGEST_PUBLIC]


class InputError(DaeronError, ValueError):
    """The input or the usage is wrong."""

    exit_status = 2

    @property
    def public(self) -> str:
        """The message itself may quote cells."""
        return "its data or its flags were refused; its own terminal says why"


class Refused(InputError):
    """The coordinator or a member won't have this node."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"the job refused this node: {reason}")

    @property
    def public(self) -> str:
        return "it doesn't fit the job; its own terminal says why"


class NoRowPasses(InputError):
    @property
    def public(self) -> str:
        return "none of its rows passes --where"
