"""The curve of cross-validation, and calibration on the held-out rows."""

from functools import partial

from matplotlib.axes import Axes

from daeron.report.canvas import INK, MUTED, PALETTE, Plot, add_legend
from daeron.results.coefficients import number_in, part_of
from daeron_node.records.model import Model


def validation_plots(model: Model) -> list[Plot]:
    plots, validation = [], model.details.get("cross_validation")
    values, losses = (part_of(validation, key, list) for key in ("values", "losses"))
    curve = [(number_in({"": x}, ""), number_in({"": y}, "")) for x, y in zip(values, losses, strict=False)]
    if curve := [point for point in curve if point[0] > 0 and point[1] >= 0]:
        penalty = "l1" if part_of(validation, "penalty", str) == "l1" else "l2"
        draw = partial(_curve, curve, penalty, number_in(model.details, penalty))
        caption = "The mean loss on the rows that each fold's fit left out."
        plots.append(Plot("cross-validation", "Cross-validation", caption, 2.2, draw))
    if groups := part_of(model.details.get("holdout"), "calibration", list):
        points = [(number_in(group, "predicted"), number_in(group, "observed")) for group in groups]
        caption = "Each point is a tenth of the held-out rows, in the order of their scores."
        plots.append(Plot("calibration", "Calibration", caption, 2.2, partial(_calibration, points)))
    return plots


def _curve(points: list[tuple[float, float]], penalty: str, chosen: float, axes: Axes) -> None:
    axes.semilogx(*zip(*points, strict=True), marker="o", markersize=3, color=PALETTE[0])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    if chosen > 0:
        axes.axvline(chosen, color=INK, linewidth=0.8, linestyle="--", label=f"chosen: {chosen:.3g}")
    axes.set(xlabel=f"--{penalty}", ylabel="loss")
    add_legend(axes)


def _calibration(points: list[tuple[float, float]], axes: Axes) -> None:
    axes.axline((0, 0), slope=1, color=MUTED, linewidth=0.8, linestyle="--")
    axes.plot(*zip(*points, strict=True), marker="o", markersize=4, color=PALETTE[0])
    axes.set(xlabel="predicted chance", ylabel="observed share")
