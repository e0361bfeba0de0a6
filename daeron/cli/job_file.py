"""A TOML file of flags. Keys at the top apply to every command that has them, and a table to one command."""

import difflib
import os
from collections.abc import Iterable
from typing import Any

from daeron.churn.models import names_a_model
from daeron.cli.commands import command_parser, flags_of
from daeron.text.toml import load_toml
from daeron_node.errors import InputError
from daeron_node.protocol.settings import FIELDS, names_a_graph

_READERS = ("run", "coordinator", "node", "status", "dashboard", "stop", "forget", "doctor", "site", "ask")
_PATHS = ("out", "data", "secret-file", "files", "consortium", "key")
_ON_BY_DEFAULT = {name.replace("_", "-") for name, field in FIELDS.items() if field.default is True}


def read_job_file(path: str, command: str) -> tuple[dict[str, tuple[str, Any]], list[str]]:
    """The command's flags, each with where it stands, and the data files."""
    document = load_toml(path, "job file")
    known = {name: {*flags_of(command_parser(name)[1])} - {"job"} for name in _READERS}
    known["run"].add("files")
    sections = {name: document.pop(name) for name in _READERS if isinstance(document.get(name), dict)}
    every = set().union(*known.values())
    found = checked_keys(path, document, every, every)
    for name, section in sections.items():
        checked = checked_keys(path, section, known[name], every, name)
        found |= checked if name == command else {}
    if "objective" in found and command == "coordinator":
        found.setdefault("loss", (found["objective"][0], "custom"))  # all that it needs to know
    source, files = found.pop("files", found.get("data", ("", [])))
    files = (files if isinstance(files, list) else [files]) if command == "run" else []
    if not all(isinstance(file, str) and "\0" not in file for file in files):
        raise InputError(f"{source} must be a list of paths")
    return {flag: entry for flag, entry in found.items() if flag in known[command]}, files


def checked_keys(
    path: str, section: dict[str, Any], known: set[str], every: set[str], table: str = ""
) -> dict[str, tuple[str, Any]]:
    """Each flag with where it stands and its value, whose paths start at the file's folder."""
    found, where = {}, f"[{table}] " if table else ""
    for key, value in section.items():
        flag, source = key.replace("_", "-"), f"{path}: {where}{key}"
        if flag in _ON_BY_DEFAULT:
            flag = f"no-{flag}"
            value = not value if isinstance(value, bool) else repr(value)
        if flag not in known or isinstance(value, dict):
            hint = _hint(flag, _READERS if isinstance(value, dict) else known | _ON_BY_DEFAULT)
            hint = f"daeron {table} has no --{flag}" if flag in every - known else hint
            raise InputError(f"{path}: unknown key {where}{key!r}; {hint}")
        if flag in found:
            raise InputError(f"{source} sets --{flag} twice")
        found[flag] = source, _beside(path, flag, value)
    return found


def _is_path(flag: str, value: str) -> bool:
    match flag:
        case "objective" | "method":
            return ".py:" in value
        case "topology":
            return not names_a_graph(value)
        case "churn":
            return not names_a_model(value)
    return flag in _PATHS


def _hint(flag: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(flag.lower(), list(choices), 1)
    return f"did you mean {close[0]!r}?" if close else "the keys are the flags in --help"


def _beside(job_file: str, flag: str, value: object) -> object:
    if isinstance(value, list):
        return [_beside(job_file, flag, item) for item in value]
    if not isinstance(value, str) or not value or "\0" in value or not _is_path(flag, value):
        return value
    return os.path.join(os.path.dirname(job_file), os.path.expanduser(value))
