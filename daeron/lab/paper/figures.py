"""The two panels of the paper's figure, and the numbers in them."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from daeron.lab.paper.experiment import Result
from daeron_node.extras import require

_COLOURS = {"daeron": "#0072b2", "dgd": "#d55e00"}
_DASHES = ("-", "--", ":", "-.")
_LEAST_SHOWN = 1e-12


def draw(results: Sequence[Result], static: bool, title: str, path: Path) -> None:
    figure = require("matplotlib.figure", "paper").Figure((7, 4.5) if static else (11, 4.5), layout="tight")
    panels = figure.subplots(1, 1 if static else 2, squeeze=False)[0]
    gammas = list(dict.fromkeys(result.gamma for result in results))
    for method, gamma, measures, details in results:
        step = "its step rule" if "radius" in details else rf"$\gamma$ = {gamma:g}"
        style = {
            "color": _COLOURS[method],
            "linestyle": _DASHES[gammas.index(gamma) % len(_DASHES)],
            "linewidth": 1.2,
            "label": f"{method.upper()}, {step}",
        }
        gaps = np.maximum(measures.instant_gaps, _LEAST_SHOWN)
        panels[0].semilogy(np.arange(1, len(gaps) + 1), gaps, **style)
        if not static:
            panels[1].plot(measures.horizons, measures.running_losses, **style)
    panels[0].set_ylabel("averaged suboptimality" if static else "averaged instantaneous gap")
    if not static:
        # Agents that follow a moving optimum can beat the best fixed model, so the loss may be negative.
        panels[1].set_yscale("symlog", linthresh=1e-2)
        panels[1].set_ylabel("averaged running loss")
    for panel in panels:
        panel.set_xlabel("round")
        panel.grid(alpha=0.3)
    panels[-1].legend()
    figure.suptitle(title)
    figure.savefig(path, dpi=130)


def write_curves(results: Sequence[Result], path: Path) -> None:
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(("method", "gamma", "round", "instant_gap", "running_loss"))
        for method, gamma, measures, _ in results:
            running = dict(zip(measures.horizons.tolist(), measures.running_losses.tolist(), strict=True))
            writer.writerows(
                (method, gamma, number, gap, running.get(number, ""))
                for number, gap in enumerate(measures.instant_gaps.tolist(), 1)
            )
