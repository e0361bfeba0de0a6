"""The true gap of a run, from its folder."""

import bisect
import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from daeron.churn.trace import LINK_EVENTS, read_trace
from daeron.lab.gap.judge import MAX_CELLS, Judge, NoTrueGap, check_measurable, fitted_weights
from daeron.lab.gap.measures import Members, Models, measure, running_loss
from daeron.report.lines import thinned
from daeron.report.membership import last_change
from daeron.report.run import Run
from daeron.results.logs import lines_of, node_logs, parse_line, read_events
from daeron.results.sources import Reader, Source, run_log, trace_file
from daeron.results.true_gap import TrueGap
from daeron_node.arrays import Floats, Integers
from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.names import listed
from daeron_node.protocol.settings import FIELDS, Settings
from daeron_node.records import layout
from daeron_node.records.model import read_model
from daeron_node.shards.shard import Shard

_HORIZONS = 16


def settings_of(run: Run) -> Settings:
    """What was fitted, as the coordinator logged it."""
    try:
        logged: dict[str, Any] = {
            name: tuple(value) if FIELDS[name].kind is tuple else value
            for name, value in run.settings.items()
            if FIELDS[name].setting.defines_job or name == "keep_departed"
        }
        settings = Settings(**logged)._replace(loss=logged["loss"])
        check_measurable(settings)
        check_settings(settings)
    except (KeyError, TypeError, AttributeError, InputError):
        raise NoTrueGap("the job's settings are in no coordinator's log here") from None
    return settings


def _chosen_penalties(folder: Path, penalty: str) -> Iterator[tuple[list[str], float]]:
    """The members of each finished model, and what cross-validation chose for them. The latest is last."""
    for path in [*sorted(layout.models_folder(folder).glob("*.json")), layout.model_file(folder)]:
        with contextlib.suppress(InputError, KeyError, TypeError, ValueError):
            details = read_model(path).details
            if details["converged"] and 0 < float(details[penalty]) < np.inf:
                yield list(map(str, details["members"])), float(details[penalty])


def find_rows(folder: Path, run: Run, settings: Settings, files: Mapping[str, str]) -> dict[str, Shard]:
    """From the folder's notes and from `files`, by node. Adds to the run's notes what it can't find."""
    reader, shards, reasons = Reader(settings), {}, {}
    noted = {str(it.get("node")): it for it in read_events(run_log(folder)) if it["event"] == "source"}
    path = layout.coordinator_log(folder)
    lines = (parse_line(line, path) for line in lines_of(path) if b'"event": "rows"' in line)
    changed = {str(event.get("node")) for event in lines if event}
    for name in run.spans:
        if name in changed:
            reasons[name] = "they changed during the run"
            continue
        if name in files:
            basis = read_model(folder).schema.basis if settings.formula else ()
            shards[name] = reader.read(Source(files[name], ReadOptions(site=name)), basis)
            rows = len(shards[name].target)
            fitted = np.count_nonzero(fitted_weights(shards[name], settings))
            if run.rows.get(name, rows) not in (rows, fitted):
                raise InputError(f"{files[name]} has {rows:,} rows, but {name} had {run.rows[name]:,.0f}")
            continue
        try:
            if name not in noted:
                raise InputError("name a node's file with --data NODE=FILE")
            shards[name] = reader.read_noted(noted[name])
        except InputError as error:
            reasons[name] = str(error)
    if reasons:
        lacking = f"the rows of {listed(reasons, 4)} are unknown: {next(iter(reasons.values()))}"
        if not shards:
            raise NoTrueGap(lacking)
        run.notes.append(f"The true gap has holes, since {lacking}.")
    return shards


def logged_gap(
    folder: Path,
    run: Run,
    shards: Mapping[str, Shard],
    patience: float,
    of_nodes: bool = True,
    most_cells: int = MAX_CELLS,
) -> tuple[Judge, TrueGap]:
    try:
        judge = Judge(shards, settings_of(run), run.model.schema if run.model else None, most_cells)
    except InputError as error:
        raise NoTrueGap(f"the rows don't fit the model: {error}") from None
    if judge.settings.tune:
        for cohort, strength in _chosen_penalties(folder, judge.settings.tune):
            judge.choose(cohort, strength)
    members = list(members_of(folder, run))
    reader, path = ModelReader(judge, members), layout.coordinator_log(folder)
    published = reader.read((line for line in lines_of(path) if b'"event": "model"' in line), path)
    nodes = {
        name: reader.read(thinned(lines_of(path), run.stride), path, run.skews.get(name, 0.0))
        for name, path in (node_logs(folder) if of_nodes else {}).items()
    }
    return judge, measure(judge, members, published, nodes, run.ended, patience)


class ModelReader:
    """Logs hold bare vectors, which lack the levels and columns that no member had at the time."""

    def __init__(self, judge: Judge, members: list[tuple[float, frozenset[str]]]) -> None:
        self.size = judge.size
        self.times: dict[int, list[float]] = {}  # by the length of a vector, as are the layouts
        self.layouts: dict[int, list[Integers]] = {}
        some_lack_columns = any(len(places) + 1 < judge.size for places in judge.places.values())
        if some_lack_columns and not judge.schema.multiclass:
            for time, who in members:
                self.times.setdefault(len(coordinates := judge.coordinates(who)), []).append(time)
                self.layouts.setdefault(len(coordinates), []).append(coordinates)

    def read(self, lines: Iterable[bytes], path: Path, skew: float = 0.0) -> Models:
        times, values = [], []
        for line in lines:
            if (event := parse_line(line, path)) and ("model" in event or event["event"] == "start"):
                times.append(event["time"] + skew)
                values.append(self._placed(event.get("model"), times[-1]))
        order = np.argsort(times, kind="stable")
        return Models(np.array(times)[order], np.array(values).reshape(-1, self.size)[order])

    def _placed(self, vector: Any, time: float) -> Floats:
        try:
            if len(vector) == self.size:
                return np.array(vector, float).reshape(self.size)
            latest = max(bisect.bisect(self.times[len(vector)], time) - 1, 0)
            model = np.zeros(self.size)
            model[self.layouts[len(vector)][latest]] = vector
        except (KeyError, TypeError, ValueError, OverflowError):
            return np.full(self.size, np.nan)
        return model


def members_of(folder: Path, run: Run) -> Members:
    """The logs' word, corrected by the trace: a frozen node is gone well before anyone can tell."""
    last = last_change(run.marks)
    live = [(name, span) for name, spans in run.spans.items() for span in spans if span.state == "live"]
    turns = [(span.start, name, True) for name, span in live]
    turns += [(span.end, name, False) for name, span in live if span.end <= last]
    members: frozenset[str] = frozenset()
    for time, name, there in sorted(itertools.chain(turns, _traced(folder))):
        members = members | {name} if there else members - {name}
        yield time, members


def _traced(folder: Path) -> Iterator[tuple[float, str, bool]]:
    began = [event["time"] for event in read_events(run_log(folder)) if event["event"] == "began"]
    try:
        trace = read_trace(str(trace_file(folder))) if began else []
    except InputError:
        return
    for _, (time, name, event) in trace:
        if event not in ("join", *LINK_EVENTS):  # its rows count once it has really joined
            yield began[-1] + time, name, event == "thaw"


def add_true_gap(folder: Path, run: Run, files: Mapping[str, str], patience: float) -> None:
    """Fills in the run's true gap and running loss, or a note on why it has none."""
    try:
        judge, gap = logged_gap(folder, run, find_rows(folder, run, settings_of(run), files), patience)
        deadline, losses = monotonic() + patience, []
        start = gap.periods[0].times[0]
        # Early horizons lie close together, where the running loss falls fast. The last matters most.
        for horizon in (
            start + (gap.end - start) * np.linspace(1, 0, _HORIZONS, endpoint=False) ** 2
        ).tolist():
            losses.append((horizon, float(running_loss(judge, gap, horizon))))
            if monotonic() > deadline:
                break
    except NoTrueGap as error:
        run.notes.append(f"There is no true gap, since {error}.")
        return
    run.gap, run.running_losses = gap, tuple(reversed(losses))
    if gap.sampled:
        run.notes.append(
            "The true gap is of a sample of the sets of nodes; --gap-seconds allows it more time."
        )
    if all(np.isnan(period.fixed) for period in gap.periods):
        run.notes.append("The least loss is 0, so there is no gap as a share of it.")
