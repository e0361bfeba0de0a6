"""Several runs in the same plots. Each curve is the median of a run's nodes."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from daeron.report import canvas
from daeron.report.canvas import PALETTE, Plot, drawable
from daeron.report.lines import Lines, number
from daeron.report.run import Run
from daeron.report.time_axis import find_pauses
from daeron.report.words import plain
from daeron_node.arrays import Floats

_PROBLEM = ("quantile", "huber_delta", "l1", "l2", "constraint", "rows")


def run_colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def comparison_plots(runs: list[Run]) -> list[Plot]:
    def loss(lines: Lines) -> Floats:
        return lines["network_loss"]

    def disagreement(lines: Lines) -> Floats:
        return np.where(lines["disagreement"] < 1e-14, np.nan, lines["disagreement"])

    measures = [("loss", "Loss of the network", "", loss)]
    if least := _least_loss(runs):
        caption = (
            f"As a share of {least:.8g}, the least final loss here. It assumes that the data is the same."
        )
        measures.append(
            ("excess", "Loss above the best run's", caption, lambda lines: loss(lines) / least - 1)
        )
    measures.append(("disagreement", "Disagreement", "", disagreement))
    return [
        Plot(
            f"{key}-by-{by}",
            f"{title}, by {by}",
            caption,
            2.3,
            partial(_draw, runs, measure, by, key != "loss"),
        )
        for key, title, caption, measure in measures
        for by in ("time", "round")
    ]


def _least_loss(runs: list[Run]) -> float | None:
    """Only if the runs look like fits of one problem."""
    models = [run.model for run in runs if run.model]
    problems = {repr((model.loss, model.schema, *map(model.details.get, _PROBLEM))) for model in models}
    losses = [number(model.details.get("objective")) for model in models]
    comparable = len(models) == len(runs) and len(problems) == 1 and all(loss > 0 for loss in losses)
    return min(losses) if comparable else None


def _draw(
    runs: list[Run], measure: Callable[[Lines], Floats], by: str, logarithmic: bool, axes: Axes
) -> None:
    curves = {}
    for index, run in enumerate(runs):
        if run.lines:
            lines = Lines(np.vstack([lines.table for lines in run.lines.values()]))
            x = np.maximum(lines["time"] - run.began, 1e-3) if by == "time" else lines["round"]
            x, y = canvas.medians(np.log(drawable(x, positive=True)), drawable(measure(lines)), 80)
            rests = [(start + end) / 2 - run.began for start, end, _ in find_pauses(run) if by == "time"]
            gaps = np.searchsorted(x, np.log(rests))
            curves[index] = np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan)
    logarithmic = logarithmic or canvas.spans_decades([y for _, y in curves.values()])
    for index, (x, y) in curves.items():
        # The space keeps a name that starts with _ in the legend.
        label, style = " " + plain(runs[index].label, 24), "-" if index < len(PALETTE) else "--"
        axes.plot(np.exp(x), drawable(y, logarithmic), style, color=run_colour(index), lw=1.5, label=label)
    canvas.scale_values(axes, logarithmic)
    if 0 < 10 * axes.dataLim.x0 < axes.dataLim.x1:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: canvas.short_number(value)))
    axes.set_xlabel("seconds" if by == "time" else "rounds", labelpad=2)
    if curves:
        axes.legend(loc="best", handlelength=1.4, handletextpad=0.2)
