"""Finds the command, and reads its flags from the job file, the environment and the command line."""

import argparse
import os
from types import ModuleType
from typing import Any, NoReturn

from daeron.cli.commands import COMMANDS, Parser, command_parser, flags_of
from daeron.text.read_flags import name_list
from daeron_node.errors import InputError

_YES, _NO = ("1", "true", "yes", "on"), ("0", "false", "no", "off")


def parse(argv: list[str]) -> tuple[ModuleType, argparse.Namespace]:
    if not argv or argv[0] not in COMMANDS:
        _explain(argv)
    command, parser = command_parser(argv[0])
    flags, given = flags_of(parser), argv[1:]
    on_command_line = {word[2:].partition("=")[0] for word in given if word.startswith("--")}
    extra: dict[str, tuple[str, Any]] = {}
    files: list[str] = []
    if "job" in flags and (path := _job_file_path(given)):
        from daeron.cli.job_file import read_job_file

        extra, files = read_job_file(path, argv[0])
    for flag in flags:
        variable = "DAERON_" + flag.upper().replace("-", "_")
        if os.environ.get(variable):
            extra[flag] = variable, os.environ[variable]
    for flag, (source, value) in extra.items():
        if flag not in on_command_line:
            action = flags[flag]
            action.default, action.required = converted(action, value, source), False
    args = parser.parse_intermixed_args(given)
    if files and not args.files:
        args.files = files
    return command, args


def _job_file_path(given: list[str]) -> str:
    finder = Parser("daeron", add_help=False, allow_abbrev=False)
    finder.add_argument("--job", default=os.environ.get("DAERON_JOB", ""))
    return str(finder.parse_known_args(given)[0].job)


def converted(action: argparse.Action, value: Any, source: str) -> Any:
    """What the flag would hold had it been given. Checked here, so that an error names the value's source."""
    if action.nargs == 0:
        if str(value).lower() not in _YES + _NO:
            raise InputError(f"{source} must be true or false, not {value!r}")
        return action.const if str(value).lower() in _YES else action.default
    if isinstance(action, argparse._AppendAction):
        return [_typed(action, item, source) for item in (value if isinstance(value, list) else [value])]
    if not isinstance(value, list):
        return _typed(action, value, source)
    if action.type is not name_list:
        raise InputError(f"{source} takes one value, not a list")
    return tuple(_text(item, source) for item in value)


def _typed(action: argparse.Action, value: Any, source: str) -> Any:
    if isinstance(value, bool) and "yes" in (action.choices or ()):
        value = "yes" if value else "no"
    elif isinstance(value, float) and value.is_integer() and action.type is not None:
        value = int(value)  # TOML reads 1e6 as a float
    text = _text(value, source)
    try:
        typed = action.type(text) if callable(action.type) else text
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{source}: {error}") from None
    except ValueError:
        raise InputError(f"{source} can't be {value!r}; see {action.option_strings[-1]} in --help") from None
    if action.choices is not None and typed not in action.choices:
        raise InputError(f"{source} must be one of {', '.join(map(str, action.choices))}, not {value!r}")
    return typed


def _text(value: Any, source: str) -> str:
    if isinstance(value, bool | list | dict) or "\0" in str(value):
        raise InputError(
            f"{source} can't be {str(value).lower() if isinstance(value, bool) else repr(value)}"
        )
    return str(value)


def _explain(argv: list[str]) -> NoReturn:
    from importlib.metadata import version

    parser = Parser("daeron", description="Fit one model to data spread over machines that come and go.")
    parser.add_argument("--version", action="version", version=f"daeron {version('daeron')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    if not argv:
        parser.print_help()
        parser.exit(InputError.exit_status)
    parser.parse_args(argv[:1])
    parser.error("the command comes first")
