"""Errors that a user sees as one message, with no traceback."""


class DaeronError(Exception):
    """A run failed."""

    exit_status = 1


class InputError(DaeronError, ValueError):
    """The input or the usage is wrong."""

    exit_status = 2
