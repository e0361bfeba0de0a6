"""How plots look, and their way to SVG and PNG. All have the same margins, so their time axes line up."""

import html
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import Bbox

from daeron.report.words import plain
from daeron_node.arrays import Floats

INK, MUTED = "#1c2330", "#667085"
PALETTE = (
    "#2f6fde", "#e8890c", "#17a08c", "#a259d9", "#7fa11e", "#e0569b",
    "#27aee0", "#96653a", "#64748b", "#c9a800",
)  # fmt: skip
WIDE, NARROW, PHONE = 11.0, 6.0, 4.2  # inches
_TITLE, _BELOW = 0.1, 0.45
_CHARACTER = 0.075  # inches
LONGEST_LABEL = 26
_LARGEST = 1e100  # a diverged run goes beyond what ticks can be computed for
_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a $ in a name is a $
    "svg.fonttype": "none",
    "svg.hashsalt": "daeron",
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": "#c5cbd6",
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.formatter.useoffset": False,
    "grid.color": "#e9ecf1",
    "xtick.color": "#c5cbd6",
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "ytick.major.size": 0,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
}


class Margins(NamedTuple):
    """In inches."""

    left: float
    right: float
    legend: float


_ROOMY = Margins(left=1.05, right=0.25, legend=0.26)
_TIGHT = Margins(left=0.8, right=0.12, legend=0.42)  # its legend may take two lines


class Plot(NamedTuple):
    key: str  # names its PNG file
    title: str
    caption: str
    height: float  # of the axes, in inches
    draw: Callable[[Axes], None]


def to_svg(plot: Plot, width: float, names: dict[str, str]) -> str:
    """An element for a page. What was drawn with a `gid` in `names` gets that class, and a tooltip."""
    text = io.StringIO()
    with _figure([plot], width, titled=False) as figure:
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))

    def rename(group: re.Match[str]) -> str:
        if group[1] not in names:
            return "<g>"
        return f'<g class="node {group[1]}"><title>{html.escape(plain(names[group[1]]))}</title>'

    svg = re.sub(r'<g id="([^"]*)">', rename, text.getvalue().partition("<svg")[2])
    svg = re.sub(r"(?<=[ML]) (-?\d+\.\d\d)\d* (-?\d+\.\d\d)\d* \n", r"\1 \2", svg)
    return f'<svg role="img" aria-label="{html.escape(plot.title)}"{svg}'


def to_png(plots: Sequence[Plot], width: float = WIDE, dpi: int = 150) -> bytes:
    """The plots, one above the other."""
    content = io.BytesIO()
    with _figure(plots, width, titled=True) as figure:
        figure.savefig(content, format="png", dpi=dpi, metadata={"Software": None})
    return content.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a browser has the fonts that we lack
        yield


@contextmanager
def _figure(plots: Sequence[Plot], width: float, titled: bool) -> Iterator[Figure]:
    margins = _ROOMY if width > PHONE else _TIGHT
    above = margins.legend + titled * _TITLE
    across = width - margins.left - margins.right
    height = sum(above + plot.height + _BELOW for plot in plots)
    with styled():
        figure, top = Figure((width, height)), height
        for plot in plots:
            top -= above + plot.height
            axes = figure.add_axes((margins.left / width, top / height, across / width, plot.height / height))
            plot.draw(axes)
            if titled:
                axes.set_title(plot.title, loc="left", fontsize=10, fontweight="bold", y=1.0)
            top -= _BELOW
        yield figure


def inches_across(axes: Axes) -> float:
    return float(axes.bbox.width / axes.figure.dpi)


def make_room(axes: Axes, labels: Sequence[str], right: float = 0.0, below: float = 0.0) -> None:
    """Shrinks the axes, for these labels on their left and by these inches on two other sides."""
    box, dpi = axes.bbox, axes.figure.dpi
    left = max(_CHARACTER * max(map(len, labels)) + 0.3 - box.x0 / dpi, 0.0)
    corners = (box.x0 + left * dpi, box.y0 + below * dpi), (box.x1 - right * dpi, box.y1)
    axes.set_position(Bbox(axes.figure.transFigure.inverted().transform(corners)))


def is_for_phone(axes: Axes) -> bool:
    return inches_across(axes) < PHONE


def add_legend(axes: Axes) -> None:
    if count := len(axes.get_legend_handles_labels()[0]):
        if is_for_phone(axes) and count > 2:
            count = (count + 1) // 2
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=count, borderpad=0, borderaxespad=0.35,
            handlelength=1.4, handletextpad=0.4, columnspacing=1.1, labelspacing=0.3,
        )  # fmt: skip


def drawable(values: Floats, positive: bool = False) -> Floats:
    """NaN, which leaves a gap, for what an axis can't show."""
    return np.where(
        (values > (1 / _LARGEST if positive else -_LARGEST)) & (values < _LARGEST), values, np.nan
    )


def spans_decades(values: Sequence[Floats]) -> bool:
    known = np.concatenate([[], *(each[np.isfinite(each)] for each in values)])
    positive = known[known > 0]
    return bool(len(positive)) and known.min() >= 0 and positive.max() > 20 * positive.min()


def scale_values(axes: Axes, logarithmic: bool) -> None:
    """Call it after drawing. Says so if there was nothing to draw."""
    low, high = axes.dataLim.intervaly
    if not np.isfinite(low):
        axes.set_yticks([])
        axes.text(0.5, 0.5, "nothing logged", transform=axes.transAxes, ha="center", color=MUTED)
    elif logarithmic and low > 0:
        axes.set_yscale("log")
        if high < 4 * low:
            axes.set_ylim(low / 2, high * 2)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,), numticks=7))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value, 8)))


def scale_signed(axes: Axes) -> None:
    """Logarithmic on both sides of 0, for values that fall through decades and may then pass it."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in axes.get_lines())])
    values = values[np.isfinite(values)]
    if not len(values) or values.min() > 0 or not values.any():
        scale_values(axes, logarithmic=bool(values.any()))
        return
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.abs(values).max()) - 2))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))


def short_number(value: float, digits: int = 3) -> str:
    if value and not 1e-3 <= abs(value) < 1e7:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return f"{value:,.{max(digits, 7)}g}"


def outline(x: Floats, y: Floats, bins: int) -> tuple[Floats, Floats]:
    """Few points with the same look: the least and greatest of each bin of x, and every gap. x rises."""
    if len(x) <= 2 * bins:
        return x, y
    gap = np.isnan(y)
    place = np.floor((x - x[0]) / (x[-1] - x[0] or 1.0) * bins)
    order = np.lexsort((y, place))
    order = order[~gap[order]]
    last = np.diff(place[order], append=-1) != 0
    gap_starts = np.flatnonzero(gap & ~np.roll(gap, 1))
    kept = np.unique(np.concatenate((order[last], order[np.roll(last, 1)], gap_starts, [0, len(x) - 1])))
    return x[kept], y[kept]


def medians(x: Floats, y: Floats, bins: int) -> tuple[Floats, Floats]:
    """The median point of each bin of x that has any."""
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return x[known], y[known]
    order = np.argsort(x[known])
    x, y = x[known][order], y[known][order]
    cuts = np.flatnonzero(np.diff(np.floor((x - x[0]) / (x[-1] - x[0] or 1.0) * bins))) + 1
    return (
        np.array([part[len(part) // 2] for part in np.split(x, cuts)]),
        np.array([np.median(part) for part in np.split(y, cuts)]),
    )
