"""The instantaneous gap against time, subgradients and bytes, with a band over the seeds."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogFormatter, NullFormatter

from daeron.lab.study.summary import Cases, Entry, best
from daeron.report import canvas
from daeron.report.words import plain

_AXES = {
    "time": ("seconds", "seconds"),
    "subgradients": ("subgradients",) * 2,
    "bytes": ("sent_bytes", "bytes sent"),
}
_LEAST_SHOWN = 1e-9
_MOST_ACROSS = 3
# Without dates, the same study gives the same files.
_FORMATS: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def write_figures(cases: Cases, out: Path) -> None:
    across = min(len(cases), _MOST_ACROSS)
    down = -(-len(cases) // across)
    for name, (curve, label) in _AXES.items():
        with canvas.styled():
            figure = Figure((max(4.2 * across, 7), 4.6 * down), layout="constrained")
            panels = figure.subplots(down, across, squeeze=False, sharey=True).ravel()
            for axes, (case, methods) in zip(panels, cases.items(), strict=False):
                for index, entries in enumerate(methods.values()):
                    _draw(axes, best(entries), curve, index)
                axes.set(xlabel=label, title=plain(case, 50), yscale="log")
                # The style has no mathematical text, which a logarithmic axis uses by default.
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0.5, 0.2)))
                if name != "time":
                    axes.set_xscale("log")
                    axes.xaxis.set_major_formatter(EngFormatter())
                    axes.xaxis.set_minor_formatter(NullFormatter())
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, columnspacing=1)
            for axes in panels[len(cases) :]:
                axes.remove()
            panels[0].set_ylabel("instantaneous gap")
            for kind, metadata in _FORMATS.items():
                figure.savefig(out / f"gap-by-{name}.{kind}", dpi=130, metadata=metadata)


def _draw(axes: Axes, entry: Entry, curve: str, index: int) -> None:
    colour, label = canvas.PALETTE[index % len(canvas.PALETTE)], " " + plain(entry.title, 32)
    if not (curves := [result["curves"] for result in entry.results if not result["diverged"]]):
        axes.plot([], [], color=colour, label=f"{label}, diverged")
        return
    x = np.median([each[curve] for each in curves], axis=0)
    gaps = canvas.drawable(
        np.maximum(np.array([each["instant_gap"] for each in curves], float), _LEAST_SHOWN)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # at first, no seed may have a model
        low, median, high = np.nanquantile(gaps, (0, 0.5, 1), axis=0)
    axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
    axes.plot(
        x, median, "-" if index < len(canvas.PALETTE) else "--", color=colour, linewidth=1.3, label=label
    )
