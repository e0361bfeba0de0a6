"""Where each node's rows came from, noted in the run's folder so that a report can read them again."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.formula.basis import Basis
from daeron_node.protocol.settings import Settings
from daeron_node.records.files import Warn
from daeron_node.records.formula import basis_from_json, basis_json
from daeron_node.records.log import EventLog
from daeron_node.shards.shard import Shard, split_shard

_SAMPLE_ROWS = 256


class Source(NamedTuple):
    path: str = ""  # empty for agent `part` of the paper's problem
    options: ReadOptions = ReadOptions()  # the site's own
    part: int = 0
    parts: int = 1
    split: str = "shuffle"
    seed: int = 0


def run_log(out: Path) -> Path:
    return out / "run.jsonl"


def trace_file(out: Path) -> Path:
    return out / "churn.csv"


def note(out: Path, event: str, lines: Iterable[dict[str, Any]], warn: Warn) -> None:
    log = EventLog(run_log(out), warn)
    for fields in lines:
        log.write(event, fields)
    log.close()


def note_sources(out: Path, sources: Mapping[str, tuple[Source, Shard]], warn: Warn) -> None:
    def fields(name: str, source: Source, shard: Shard) -> dict[str, Any]:
        given = source.options._asdict().items()
        options = {key: value for key, value in given if value != ReadOptions._field_defaults[key]}
        path = source.path and os.path.abspath(source.path)
        return {"node": name, **source._asdict(), "path": path, "options": options, "sums": _sums(shard)} | (
            {"basis": basis_json(shard.schema.basis)} if shard.schema.basis else {}
        )

    note(out, "source", (fields(name, *each) for name, each in sources.items()), warn)


def _sums(shard: Shard) -> list[float]:
    """Tells changed rows from the same, whatever the columns' order, without a pass over a large table."""
    rows = len(shard.target)
    features, some = shard.features, slice(None, None, rows // _SAMPLE_ROWS + 1)
    if isinstance(features, np.ndarray):
        squares = np.square(features[some]).sum(axis=0)
    else:
        sample = features.take(some)
        squares = sample.square_sums(np.ones(len(sample)))
    return [rows, float(np.abs(shard.target).sum()), float(np.log1p(squares).sum())]


class Reader:
    """Reads sources again. A file that many nodes share is read once."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.parts: dict[Source, list[Shard]] = {}

    def read(self, source: Source, basis: Basis = ()) -> Shard:
        from daeron_node.runtime.objectives import read_options
        from daeron_node.shards.load import load_shard
        from daeron_node.shards.synthetic import paper_shard

        if not source.path:
            return paper_shard(source.part, source.seed)
        if (key := source._replace(part=0)) not in self.parts:
            if not os.path.isfile(source.path):  # a pipe would never end
                raise InputError(f"{source.path} is no file on this machine")
            whole = load_shard(
                source.path, read_options(self.settings, source.options), lambda _: None, basis=basis
            )
            self.parts[key] = split_shard(whole, source.parts, source.split, source.seed)
        return self.parts[key][source.part]

    def read_noted(self, event: Mapping[str, Any]) -> Shard:
        """Raises InputError if the rows are gone, or aren't those that the node had."""
        try:
            given = event["options"].items()
            options = ReadOptions(**{key: tuple(it) if isinstance(it, list) else it for key, it in given})  # type: ignore[arg-type]
            source = Source._make(options if key == "options" else event[key] for key in Source._fields)
            formula = self.settings.formula
            shard = self.read(source, basis_from_json(formula, event.get("basis")) if formula else ())
            same = all(map(math.isclose, _sums(shard), event["sums"]))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, IndexError):
            raise InputError("its line in run.jsonl is damaged") from None
        if not same:
            raise InputError(f"{source.path or 'the generated data'} has changed since the run")
        return shard
