"""What a model estimates: forest plots of its coefficients and of the sites' own, and its curves."""

import math
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from daeron.report.canvas import (
    INK,
    LONGEST_LABEL,
    MUTED,
    PALETTE,
    Plot,
    is_for_phone,
    make_room,
    short_number,
)
from daeron.report.words import plain
from daeron.results.by_site import site_estimates
from daeron.results.coefficients import coefficient_table, has_errors, has_ratios
from daeron.results.terms import Band, bands
from daeron_node.records.model import Model

_MOST_LINES = 40
_MOST_CURVES = 8
_LINE_INCHES = 0.24
_LARGEST_LOG = 200


class Line(NamedTuple):
    label: str
    estimate: float
    lower: float
    upper: float
    is_pooled: bool = True


def effect_plots(model: Model) -> list[Plot]:
    if not has_errors(model):
        return []
    ratio = model.family.ratio if has_ratios(model) else ""
    rows = [
        row for row in coefficient_table(model) if row.std_error > 0 and not row.name.endswith("(intercept)")
    ]
    shown = bands(model)[:_MOST_CURVES]
    in_curves = {name for band in shown for name in band.curve.features}
    pooled = {
        row.name: Line(row.name, row.estimate, row.lower, row.upper)
        for row in rows
        if row.name not in in_curves
    }
    plots = []
    if pooled:
        caption = "Each coefficient, with its interval of 95%."
        plots.append(_forest_plot("forest", "Estimates", caption, list(pooled.values()), ratio))
    if by_site := _by_site(model, pooled):
        caption = "The estimate of all rows, and under it each site's own."
        plots.append(_forest_plot("by-site", "By site", caption, by_site, ratio))
    for number, band in enumerate(shown, 1):
        caption = f"{band.curve.term}, against its mean over the rows, with a pointwise band of 95%."
        plots.append(Plot(f"curve-{number}", "Curve", caption, 2.2, partial(_curve, band, ratio)))
    return plots


def _by_site(model: Model, pooled: dict[str, Line]) -> list[Line]:
    lines = []
    for name, estimates in groupby(site_estimates(model), key=lambda own: own.name):
        if name in pooled:
            lines += [
                pooled[name],
                *(Line(it.site, it.estimate, it.lower, it.upper, False) for it in estimates),
            ]
    return lines


def _forest_plot(key: str, title: str, caption: str, lines: list[Line], ratio: str) -> Plot:
    if len(lines) > _MOST_LINES:
        caption += f" These are the first {_MOST_LINES} lines of {len(lines):,}."
    lines = lines[:_MOST_LINES]
    return Plot(key, title, caption, _LINE_INCHES * (len(lines) + 1), partial(_forest, lines, ratio))


def _forest(lines: list[Line], ratio: str, axes: Axes) -> None:
    values = np.array([(line.estimate, line.lower, line.upper) for line in lines])
    values = np.exp(values.clip(-_LARGEST_LOG, _LARGEST_LOG)) if ratio else values.clip(-1e100, 1e100)
    labels = [plain(line.label, LONGEST_LABEL) for line in lines]
    has_numbers = not is_for_phone(axes)
    make_room(axes, labels, right=1.45 * has_numbers)
    axes.axvline(1 if ratio else 0, color=MUTED, linewidth=0.8, linestyle="--")
    for place, (line, (middle, lower, upper)) in enumerate(zip(lines, values, strict=True)):
        colour, marker = (INK, "s") if line.is_pooled else (PALETTE[0], "o")
        axes.plot((lower, upper), (place, place), color=colour, linewidth=1.2)
        axes.plot(middle, place, color=colour, marker=marker, markersize=4)
        if has_numbers:
            words = f"{middle:#.3g} ({lower:#.3g}, {upper:#.3g})"
            axes.text(
                1.03, place, words, transform=axes.get_yaxis_transform(), va="center", size=8, color=colour
            )
    axes.set_yticks(range(len(lines)), labels)
    for tick, line in zip(axes.get_yticklabels(), lines, strict=True):
        tick.set_color(INK if line.is_pooled else MUTED)
    axes.set(ylim=(len(lines) - 0.3, -0.7), xlabel=ratio or "coefficient")
    axes.spines["left"].set_visible(False)
    axes.grid(False)
    if ratio:
        axes.set_xscale("log")
        _tick_ratios(axes.xaxis, *axes.get_xlim())


def _curve(band: Band, ratio: str, axes: Axes) -> None:
    axes.axhline(1 if ratio else 0, color=MUTED, linewidth=0.8, linestyle="--")
    axes.fill_between(band.x, band.lower, band.upper, color=PALETTE[0], alpha=0.18, linewidth=0)
    axes.plot(band.x, band.effect, color=PALETTE[0])
    for knot in band.curve.knots:
        axes.axvline(knot, ymax=0.04, color=INK, linewidth=1)
    axes.set(xlabel=plain(band.curve.argument), ylabel=ratio or "effect")
    if ratio:
        axes.set_yscale("log")
        _tick_ratios(axes.yaxis, *axes.get_ylim())


def _tick_ratios(axis: Axis, low: float, high: float) -> None:
    decades = math.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        multiples = (1, 1.5, 2, 3, 5, 7) if decades < 1.1 else (1, 2, 5) if decades < 2.2 else (1,)
        axis.set_major_locator(LogLocator(subs=multiples, numticks=7))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
