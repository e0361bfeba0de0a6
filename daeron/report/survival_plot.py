"""Kaplan-Meier curves with their bands, and the numbers at risk under them."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from daeron.report.canvas import LONGEST_LABEL, MUTED, PALETTE, Plot, make_room
from daeron.report.words import plain
from daeron.results.survival import at_risk_at, kaplan_meier, round_times
from daeron_node.protocol.curves import Curves

_CURVE_INCHES, _LINE_INCHES, _GAP_INCHES = 2.4, 0.18, 0.6
_MOST_BANDS = 4
_MOST_STEPS = 2000


def survival_plot(curves: Curves) -> Plot:
    shown = min(len(curves.groups), len(PALETTE))
    caption = "The share of each group that has had no event" + ", with its band of 95%" * (
        shown <= _MOST_BANDS
    )
    caption += f". These are the first {shown} groups." if shown < len(curves.groups) else "."
    height = _CURVE_INCHES + _GAP_INCHES + _LINE_INCHES * (shown - 1)
    return Plot("survival", "Survival", caption, height, partial(_draw, curves, shown))


def _draw(curves: Curves, shown: int, axes: Axes) -> None:
    found, ticks = kaplan_meier(curves), round_times(curves)
    names = [plain(name, LONGEST_LABEL) for name in curves.groups[:shown]]
    make_room(axes, names, below=_GAP_INCHES + _LINE_INCHES * (shown - 1))
    origin = min(curves.times[0], ticks[0])
    origin = 0.0 if 0 < origin < curves.times[-1] / 2 else origin
    for at, name in enumerate(names):
        count = len(np.trim_zeros(curves.exposed[at], "b"))
        steps = np.unique(np.linspace(0, count - 1, min(count, _MOST_STEPS)).astype(np.int64))
        times = np.append(origin, curves.times[steps])
        middle, lower, upper = (
            np.append(1.0, it[at, steps]) for it in (found.survival, found.lower, found.upper)
        )
        if shown <= _MOST_BANDS:
            axes.fill_between(times, lower, upper, step="post", color=PALETTE[at], alpha=0.15, linewidth=0)
        axes.step(times, middle, where="post", color=PALETTE[at], linewidth=1.4)
        down = -(_GAP_INCHES + _LINE_INCHES * (at + 1)) / _CURVE_INCHES
        axes.text(-0.04, down, name, transform=axes.transAxes, ha="right", color=PALETTE[at], size=8)
        for tick, rows in zip(ticks, at_risk_at(curves, ticks)[at], strict=True):
            axes.text(tick, down, f"{rows:,.0f}", transform=axes.get_xaxis_transform(), ha="center", size=8)
    axes.text(
        -0.04,
        -_GAP_INCHES / _CURVE_INCHES,
        "at risk",
        transform=axes.transAxes,
        ha="right",
        color=MUTED,
        size=8,
    )
    axes.set_xticks(ticks, [f"{tick:,.8g}" for tick in ticks])
    axes.set(ylim=(0, 1.03), xlabel="time", ylabel="survival")
