"""The report's figures in words: the summary, the nodes, the events and the model."""

import math
from collections import Counter
from datetime import UTC, datetime

import numpy as np

from daeron.report.lines import Lines, number
from daeron.report.run import Run
from daeron.report.words import byte_size, count, duration, figure, name_of_gap
from daeron.results.coefficients import part_of
from daeron_node.protocol.declaration import flag
from daeron_node.protocol.settings import Settings
from daeron_node.records.model import named_coefficients

NODE_COLUMNS = (
    "node", "file", "at the end", "rows", "rows left out", "joins", "deaths", "round", "subgradients",
    "local loss", "median staleness", "sent", "received", "invalid messages",
)  # fmt: skip
_FATES = {"leave": "left", "death": "dead", "hang": "hung", "removed": "removed"}


def headline(run: Run) -> dict[str, str]:
    details = run.model.details if run.model else {}
    last = run.standings[-1] if run.standings else None
    verdict = str(details.get("verdict", last.verdict if last else ""))
    first = next((standing for standing in run.standings if standing.verdict), None)
    kinds = Counter(mark.kind for mark in run.marks)
    sent = sum(lines.total("sent_bytes")[-1] for lines in run.lines.values())
    tracking = run.gap and run.gap.tracking()
    ended = run.gap and run.gap.periods[-1].end == run.gap.end
    gap = figure(number(details.get("estimated_gap", last and last.estimated_gap)), ".1e")
    gap_name = name_of_gap(details.get("gap_proven", last and last.gap_proven))
    gaps = {
        name.capitalize(): gap if name == gap_name else "" for name in map(name_of_gap, (True, False, None))
    }
    facts = {
        "Outcome": verdict or ("stopped" if run.finished else "unfinished"),
        "Loss": figure(number(details.get("objective", last and last.loss))),
        **gaps,
        "True gap at the end": figure(run.gap.periods[-1].published[-1], ".1e") if run.gap and ended else "",
        "True gap under churn": figure(tracking.mean, ".1e") if tracking else "",
        "Tracking ratio": figure(tracking.ratio, ".2g") if tracking else "",
        "Running loss": figure(run.running_losses[-1][1], ".2e") if run.running_losses else "",
        "Nodes in the model": count(number(details.get("nodes"))),
        "Rows": count(number(details.get("rows"))),
        "Rounds": count(number(details.get("round"))),
        "First verdict after": duration(first.time - run.began) if first else "",
        "Logged for": duration(run.ended - run.began),
        "Joins / leaves / deaths": f"{kinds['join']:,} / {kinds['leave']:,} / {kinds['death']:,}",
        "Sent": byte_size(sent) if run.lines else "",
    }
    if run.is_of_agents:
        facts["Rows"] = ""
        facts["Outcome"] = "stopped" if run.finished else "running, or cut off"
    return facts | dict.fromkeys(["Rounds", "Joins / leaves / deaths"] * run.is_consortium, "")


def problem(run: Run) -> dict[str, str]:
    model = run.model
    defaults = Settings()._asdict() | {"target": None, "loss": None}
    changed = [
        _as_flag(name, value)
        for name, value in run.settings.items()
        if name not in ("target", "loss") and (tuple(value) if value == [] else value) != defaults.get(name)
    ]
    return {
        "Began": datetime.fromtimestamp(max(run.began, 0), UTC).strftime("%Y-%m-%d %H:%M:%S UTC"),
        "Target": model.schema.target if model else str(run.settings.get("target", "")),
        "Loss function": model.loss if model else str(run.settings.get("loss", "")),
        "Settings": " ".join(changed),
    }


def _as_flag(name: str, value: object) -> str:
    if name == "links" and isinstance(value, list):
        return f"({len(value):,} links)"
    if isinstance(value, bool):
        return flag(name if value else f"no_{name}")
    return f"{flag(name)} {','.join(map(str, value)) if isinstance(value, list) else value}"


def node_rows(run: Run) -> list[tuple[str, ...]]:
    kinds = Counter((mark.node, mark.kind) for mark in run.marks)
    fates = {mark.node: _FATES.get(mark.kind) for mark in run.marks if mark.kind in (*_FATES, "join", "back")}
    replicas = part_of(run.model.details, "replicas", dict) if run.model else {}

    def state(node: str) -> str:
        fate = (fates.get(node) or "live") if run.spans[node] else "unknown"
        return f"{fate}, replica of {replicas[node]}" if node in replicas else fate

    return [
        (
            node,
            run.files.get(node, ""),
            state(node),
            "" if run.is_of_agents else count(run.rows.get(node, math.nan)),
            "" if run.is_of_agents else count(run.dropped_rows.get(node, math.nan)),
            count(kinds[node, "join"]),
            count(kinds[node, "death"]),
            *_work(run.lines.get(node)),
        )
        for node in run.spans
    ]


def _work(lines: Lines | None) -> tuple[str, ...]:
    if lines is None:
        return ("",) * 7
    staleness = lines["staleness"][~lines.final]
    return (
        count(lines["round"][-1]),
        count(lines.total("steps")[-1]),
        figure(lines["local_loss"][-1], ".6g"),
        count(np.median(staleness)) if len(staleness) else "",
        byte_size(lines.total("sent_bytes")[-1]),
        byte_size(lines.total("received_bytes")[-1]),
        count(lines.total("dropped")[-1]),
    )


def event_rows(run: Run) -> list[tuple[float, str, str, str]]:
    """The time, the event, its node and its detail."""
    verdicts = [
        (standing.time, standing.verdict, "", f"loss {standing.loss:.8g}")
        for standing in run.standings
        if standing.verdict
    ]
    return sorted([mark[:4] for mark in run.marks] + verdicts)


def coefficients(run: Run) -> list[tuple[str, float]]:
    if run.model is None:
        return []
    return named_coefficients(run.model)
