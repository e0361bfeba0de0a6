"""One job's results, as text and as JSON."""

import math
from dataclasses import asdict
from statistics import median

from benchmarks.compare.jobs import WORKERS, Job
from benchmarks.compare.measure import Result
from benchmarks.compare.optimum import Optimum
from benchmarks.compare.ratios import Ratio, ratios, samples

LABELS = {
    "launch_to_gap": "Launch to 1e-3, s",
    "launch_to_exit": "Launch to exit, s",
    "loaded_to_gap": "Data loaded to 1e-3, s",
    "rounds": "Rounds to 1e-3",
    "passes": "Passes to 1e-3",
    "subgradients_per_second": "Subgradients a second",
    "rss_mib": "RSS of a worker, MiB",
    "pss_mib": "PSS of a worker, MiB",
    "final_gap": "Final gap",
}
SMALL_ONLY = {"launch_to_gap", "launch_to_exit", "subgradients_per_second"}


def as_text(job: Job, optimum: Optimum, results: list[Result]) -> str:
    dataset = job.dataset
    rows = [["Median (least to most)", *(result.name for result in results)]]
    rows += [
        [label, *(_summary(samples(result, figure)) for result in results)]
        for figure, label in LABELS.items()
        if (job.is_small or figure not in SMALL_ONLY) and any(samples(result, figure) for result in results)
    ]
    heading = [
        f"## {job.name}: {dataset.loss}, {WORKERS} workers of {dataset.rows:,} x {dataset.features}",
        f"Least loss {optimum.value:.8g}, {optimum.check} {optimum.error:.0e}.",
    ]
    notes = [f"- {result.name}: {result.settings}" for result in results if result.settings]
    notes += [f"- FAILED {result.name}, {failure}" for result in results for failure in result.failures]
    sections = [heading, _table(rows), notes, _ratio_table(ratios(job, results))]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def as_json(job: Job, optimum: Optimum, results: list[Result]) -> object:
    return _without_infinities(
        {
            "job": asdict(job),
            "optimum": optimum._asdict(),
            "contenders": [{**asdict(result), "medians": _medians(result)} for result in results],
            "ratios": [ratio._asdict() for ratio in ratios(job, results)],
        }
    )


def _medians(result: Result) -> dict[str, float]:
    return {figure: median(values) for figure in LABELS if (values := samples(result, figure))}


def _without_infinities(value: object) -> object:
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_infinities(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _ratio_table(found: list[Ratio]) -> list[str]:
    if not found:
        return []
    rivals = list(dict.fromkeys(name for ratio in found for name in ratio.against))
    rows = [["daeron, times better than", *rivals, "Goal, against the best"]]
    for ratio in found:
        cells = [_number(ratio.against[name]) if name in ratio.against else "" for name in rivals]
        verdict = f"{ratio.least_ratio:g}: {'met' if ratio.met else 'NOT MET'} ({ratio.best_rival})"
        rows.append([LABELS[ratio.figure], *cells, verdict])
    return _table(rows)


def _summary(values: list[float]) -> str:
    if not values:
        return ""
    least, most = _number(min(values)), _number(max(values))
    return least if least == most else f"{_number(median(values))} ({least} to {most})"


def _number(value: float) -> str:
    if value == math.inf:
        return "never"
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.1e}" if 0 < value < 0.01 else f"{value:.3g}"


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in ruled]
