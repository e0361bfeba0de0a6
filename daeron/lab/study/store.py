"""The results of finished trials, which let an interrupted study go on."""

import contextlib
import hashlib
import importlib.metadata
import importlib.util
import json
import os
from functools import cache
from pathlib import Path

from daeron.lab.study.trial import CURVES, MEASURES, Result, Trial
from daeron_node.errors import InputError
from daeron_node.records.files import make_folder, write_atomically

FORMAT = 1


class Store:
    def __init__(self, out: Path, processes: bool) -> None:
        self.out, self.processes = out, processes
        self.version = importlib.metadata.version("daeron")

    def key(self, trial: Trial) -> str:
        """Changes with all that the result depends on, the content of its files too."""
        flags = dict(trial.flags)
        for flag in flags.keys() & {"topology", "churn"}:
            flags[flag] = _digest(str(flags[flag]))
        source, _, name = str(flags.get("method", "")).rpartition(":")
        if source:
            flags["method"] = [_digest(_file_of(source)), name]
        facts = [flags, list(map(_digest, trial.files)), trial.seed, self.processes, self.version]
        return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()[:16]

    def _path(self, trial: Trial) -> Path:
        return self.out / "trials" / f"{self.key(trial)}.json"

    def folder(self, trial: Trial) -> str:
        """For the logs of a trial on processes."""
        return str(self.out / "runs" / self.key(trial)) if self.processes else ""

    def load(self, trial: Trial) -> Result | None:
        """A damaged file counts as missing."""
        return read_result(self._path(trial))

    def save(self, trial: Trial, result: Result) -> None:
        make_folder(self._path(trial).parent)
        write_atomically(self._path(trial), json.dumps({"format": FORMAT, **result}).encode())


def read_result(path: Path) -> Result | None:
    try:
        stored = json.loads(path.read_bytes())
        if (version := stored.pop("format")) <= FORMAT:
            curves = [stored["curves"][name] for name in CURVES]
            numbers = [stored[name] for name in MEASURES] + [it for curve in curves for it in curve]
            whole = len(set(map(len, curves))) == 1 and isinstance(stored["diverged"], bool)
            return stored if whole and all(it is None or type(it) is float for it in numbers) else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    raise InputError(f"{path} is in format {version}, and this daeron reads format {FORMAT}; upgrade daeron")


@cache
def _digest(path: str) -> str:
    """Of a file. Anything else stands for itself."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return path


def _file_of(source: str) -> str:
    """Found without running the module or its package, which is the workers' business."""
    top, *parts = source.split(".")
    if source.endswith(".py") or not top.isidentifier():
        return source
    if os.path.isfile(beside := os.path.join(top, *parts) + ".py"):
        return beside
    spec = importlib.util.find_spec(top)
    if spec and parts and spec.submodule_search_locations:
        return os.path.join(next(iter(spec.submodule_search_locations)), *parts) + ".py"
    return (spec and spec.origin) or source
