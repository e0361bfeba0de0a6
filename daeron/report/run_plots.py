"""The plots of one run, which share its time axis."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.ticker import FuncFormatter, MaxNLocator

from daeron.report import canvas
from daeron.report.canvas import INK, MUTED, PALETTE, Plot, drawable
from daeron.report.gap_curves import LEAST_GAP, gap_curve
from daeron.report.lines import Lines, number
from daeron.report.membership import DEPARTURES
from daeron.report.run import Run
from daeron.report.time_axis import TimeAxis
from daeron.report.words import byte_size, duration, plain
from daeron_node.arrays import Floats

_MARKERS = {
    "join": (">", "#15803d"),
    "leave": ("s", "#475467"),
    "death": ("X", "#d92d20"),
    "hang": ("D", "#b54708"),
    "removed": ("d", "#d92d20"),
    "back": ("o", "#15803d"),
    "isolated": ("v", "#7a1fa2"),
}
_POINTS_IN_A_PLOT = 16_000
_MOST_GUIDES = 40
_MOST_LANE_LABELS = 72
_ROUNDING = 1e-16  # where a gap of 0 is drawn, which a logarithmic axis can't show
_ESTIMATE_COLOUR = "#8fb3f0"
_VERDICT_COLOURS = {"gave up": "#d92d20", "provisional": "#b54708", "partial": "#b54708"}


class RunPlots:
    def __init__(self, run: Run, number: int = 0) -> None:
        self.run, self.axis = run, TimeAxis(run)
        self.crowded = len(run.spans) > len(PALETTE)
        shades = colormaps["viridis"](np.linspace(0.15, 0.85, len(run.spans)))
        self.colours = dict(zip(run.spans, map(to_hex, shades) if self.crowded else PALETTE, strict=False))
        self.ids = {node: f"r{number}n{index}" for index, node in enumerate(run.spans)}

    def plots(self, exact: bool) -> list[Plot]:
        """`exact` adds the plots of the true gap."""
        lanes = len(self.run.spans)
        lanes_height = min(max(0.17 * min(lanes, 16), 0.105 * lanes, 0.5), 0.105 * _MOST_LANE_LABELS)
        plots = [
            Plot(
                "network-loss", "Loss of the network",
                "The mean of the losses that the agents last pushed, as each heard it."
                if self.run.is_of_agents else
                "The loss over all live nodes' rows, as each node last heard it. "
                "It jumps when the nodes change, because the rows do.",
                2.2, self._network_loss,
            ),
            Plot(
                "membership", "Joins, leaves and deaths",
                "A bar for each node while it is live, in its colour in every plot. "
                "Point at a bar to pick that node out.",
                lanes_height, self._lanes,
            ),
            Plot("live-nodes", "Live nodes", "", 0.7, self._head_count),
            Plot(
                "local-loss", "Loss of each node",
                "What each agent pushed." if self.run.is_of_agents else
                "Each node's model on its own rows. Nodes with different data settle at different levels.",
                2.2, partial(self._loss, "local_loss"),
            ),
            Plot(
                "gap", "Gap",
                "How far the best model's loss may lie above the optimum, as a share of that loss. "
                "A proven gap is a bound, and an estimated one may be wrong.",
                1.4, self._gap,
            ),
            Plot(
                "disagreement", "Disagreement between nodes",
                "The distance from each node's model to the best model, as a share of that model's length.",
                1.6, partial(self._while_working, "disagreement", True),
            ),
            Plot(
                "staleness", "Staleness",
                "The age, in rounds, of the oldest entry in each node's table.",
                1.4, partial(self._while_working, "staleness", False),
            ),
            Plot("step", "Step size", "", 1.3, partial(self._while_working, "step", True)),
            Plot("traffic", "Traffic", "The bytes that each node has sent so far.", 1.4, self._traffic),
        ]  # fmt: skip
        if exact:
            plots[2:2] = [
                Plot(
                    "true-gap", "True gap",
                    "How far each node's model and the published one are above the exact optimum of the live "
                    f"rows, as a share of it. Smaller gaps are drawn at {LEAST_GAP:.0e}.",
                    2.2, self._true_gap,
                ),
                Plot(
                    "running-loss", "Running loss",
                    "The paper's measure: the nodes' mean loss so far, minus that of the best fixed model in "
                    "hindsight. Below 0, following the optimum has beaten standing still.",
                    1.4, self._running_loss,
                ),
            ]  # fmt: skip
        return [plot._replace(draw=partial(self._on_time_axis, plot.draw)) for plot in plots]

    def _on_time_axis(self, draw: Callable[[Axes], None], axes: Axes) -> None:
        draw(axes)
        axis, upright = self.axis, axes.get_xaxis_transform()
        for resting, colour in ((True, "#e7f4ec"), (False, "#f0f1f4")):
            bands = [axis(pause[:2]) for pause in axis.pauses if pause.resting == resting]
            bars = [(start, end - start) for start, end in bands]
            axes.broken_barh(bars, (0, 1), transform=upright, color=colour, linewidth=0, zorder=0)
        departures = [mark for mark in self.run.marks if mark.kind in DEPARTURES]
        for mark in departures if len(departures) <= _MOST_GUIDES else []:
            colour = _MARKERS[mark.kind][1]
            axes.plot(
                axis([mark.time] * 2), (0, 1), transform=upright, color=colour, lw=0.9, alpha=0.55, ls=":"
            )
        places, labels, unit = axis.ticks(int(canvas.inches_across(axes) * 1.2))
        axes.set_xticks(places, labels)
        axes.set_xlim(-0.008, 1.008)
        axes.set_xlabel(f"{unit}, with the shaded pauses narrowed" if axis.narrowed else unit, labelpad=2)
        canvas.add_legend(axes)

    def _each_node(self, axes: Axes, field: str, values: dict[str, Floats]) -> None:
        bins = _bins(axes, len(values))
        pauses = [(pause.start + pause.end) / 2 for pause in self.axis.pauses if field != "sent_bytes"]
        held = field in ("network_loss", "step")  # the leader sets them now and then
        width, alpha = (0.7, 0.5) if self.crowded else (1.1, 0.85)
        for node, y in values.items():
            lines = self.run.lines[node]
            gaps = np.array(pauses + [span.start for span in self.run.spans[node][1:]])
            order = np.argsort(lines["time"], kind="stable")
            times = lines["time"][order]
            cuts = np.searchsorted(times, gaps)
            cuts = cuts[cuts > 0]
            # A gap has the time of the line before it, so that a dead node's value is not held.
            times, y = np.insert(times, cuts, times[cuts - 1]), np.insert(y[order], cuts, np.nan)
            x, y = canvas.outline(self.axis(times), y, bins)
            known = np.pad(np.isfinite(y), 1)
            alone = known[1:-1] & ~known[:-2] & ~known[2:]
            (line,) = axes.plot(x, y, color=self.colours[node], lw=width, alpha=alpha, gid=self.ids[node])
            line.set_drawstyle("steps-post" if held and len(x) == len(times) else "default")
            if alone.any():
                line.set(marker=".", markersize=2.5, markevery=alone.tolist())

    def _loss(self, field: str, axes: Axes, more: Floats | None = None) -> None:
        values = {node: drawable(lines[field]) for node, lines in self.run.lines.items()}
        logarithmic = canvas.spans_decades(list(values.values()))
        self._each_node(axes, field, {node: drawable(y, logarithmic) for node, y in values.items()})
        if more is not None and len(more):
            self._hold(axes, drawable(more, logarithmic), "best model so far", INK)
            self._verdicts(axes, drawable(more, logarithmic))
        canvas.scale_values(axes, logarithmic)

    def _network_loss(self, axes: Axes) -> None:
        self._loss("network_loss", axes, np.array([standing.loss for standing in self.run.standings]))
        for pause in self.axis.pauses:
            start, end = self.axis(pause[:2])
            if (end - start) * canvas.inches_across(axes) > 0.14:
                words = f"{'rests' if pause.resting else 'no lines'} for {duration(pause.end - pause.start)}"
                axes.text(
                    (start + end) / 2, 0.97, words, transform=axes.get_xaxis_transform(),
                    rotation=90, ha="center", va="top", fontsize=7.5, color=MUTED,
                )  # fmt: skip

    def _hold(self, axes: Axes, y: Floats, label: str, colour: str) -> None:
        """A figure of each standing, held until the next one or until the nodes change."""
        times = np.array([standing.time for standing in self.run.standings])
        if self.run.has_coordinator:
            changes = np.array([time for time, _ in self.run.head_counts] + [self.run.ended])
            until = np.minimum(changes[np.searchsorted(changes[:-1], times)], np.append(times[1:], np.inf))
            joined = np.where(until == np.append(times[1:], np.nan), y, np.nan)
            x = self.axis(np.column_stack((times, until, until)).ravel())
            points = canvas.outline(x, np.column_stack((y, y, joined)).ravel(), 1500)
            axes.plot(*points, color=colour, lw=1.5, label=label)

    def _verdicts(self, axes: Axes, y: Floats) -> None:
        times = np.array([standing.time for standing in self.run.standings])
        verdicts = np.array([standing.verdict for standing in self.run.standings])
        for verdict in sorted(set(verdicts) - {""})[:3]:
            chosen, colour = verdicts == verdict, _VERDICT_COLOURS.get(verdict, "#15803d")
            x = self.axis(times[chosen])
            axes.plot(x, y[chosen], "o", color=colour, mec="white", ms=6.5, label=plain(verdict, 16))

    def _gap(self, axes: Axes) -> None:
        gaps = np.array([standing.estimated_gap for standing in self.run.standings])
        gaps = drawable(np.maximum(gaps, _ROUNDING))
        if np.isfinite(gaps).any():
            names = np.array([standing.gap_name for standing in self.run.standings])
            for name in sorted(set(names[np.isfinite(gaps)].tolist())):
                colour = _ESTIMATE_COLOUR if name == "estimated gap" else INK
                self._hold(axes, np.where(names == name, gaps, np.nan), name, colour)
            self._verdicts(axes, gaps)
            if 0 < (aim := number(self.run.settings.get("tol"))) < np.inf:
                axes.plot((0, 1), (aim, aim), color="#15803d", lw=0.9, ls="--", label="--tol")
        canvas.scale_values(axes, logarithmic=True)

    def _true_gap(self, axes: Axes) -> None:
        if (gap := self.run.gap) is not None:
            bins = _bins(axes, len(self.ids))
            for node, gid in self.ids.items():
                times, y = gap_curve(gap, node)
                points = canvas.outline(self.axis(times), y, bins)
                axes.plot(*points, color=self.colours[node], lw=0.7, alpha=0.6, gid=gid)
            times, y = gap_curve(gap)
            axes.plot(*canvas.outline(self.axis(times), y, 1500), color=INK, lw=1.4, label="published model")
        canvas.scale_values(axes, logarithmic=True)

    def _running_loss(self, axes: Axes) -> None:
        if self.run.running_losses:
            times, y = np.array(self.run.running_losses).T
            axes.plot(self.axis(times), drawable(y), ".-", color=INK, lw=1.4, ms=4)
        canvas.scale_signed(axes)

    def _while_working(self, field: str, logarithmic: bool, axes: Axes) -> None:
        def working(lines: Lines) -> Floats:
            # Models that differ only by rounding are equal, and would stretch the axis over ten decades.
            equal = field == "disagreement" and lines[field] < 1e-14
            return drawable(np.where(lines.final | equal, np.nan, lines[field]), logarithmic)

        values = {node: working(lines) for node, lines in self.run.lines.items()}
        self._each_node(axes, field, values)
        if len(values) > 2 and field != "step":
            places = self.axis(np.concatenate([lines["time"] for lines in self.run.lines.values()]))
            x, y = canvas.medians(places, np.concatenate(list(values.values())), 90)
            gaps = np.searchsorted(x, self.axis([(start + end) / 2 for start, end, _ in self.axis.pauses]))
            axes.plot(
                np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan), color=INK, lw=1.5, label="median"
            )
        canvas.scale_values(axes, logarithmic)
        if not logarithmic:
            _count_from_zero(axes)

    def _traffic(self, axes: Axes) -> None:
        totals = {node: drawable(lines.total("sent_bytes")) for node, lines in self.run.lines.items()}
        self._each_node(axes, "sent_bytes", totals)
        canvas.scale_values(axes, logarithmic=False)
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda size, _: byte_size(size)))

    def _head_count(self, axes: Axes) -> None:
        if self.run.head_counts:
            times, counts = np.array([*self.run.head_counts, (self.run.ended, self.run.head_counts[-1][1])]).T
            axes.fill_between(
                self.axis(times), drawable(counts), step="post", color=PALETTE[0], alpha=0.1, lw=0
            )
            axes.step(self.axis(times), drawable(counts), where="post", color=PALETTE[0], lw=1.3)
        canvas.scale_values(axes, logarithmic=False)
        if self.run.head_counts and (most := np.fmax.reduce(drawable(counts))) > 0:
            axes.set_yticks(sorted({0, most // 2, most}))
            axes.set_ylim(0, 1.12 * most)

    def _lanes(self, axes: Axes) -> None:
        lanes = {node: lane for lane, node in enumerate(self.run.spans)}
        pitch = 72 * axes.bbox.height / axes.figure.dpi / max(len(lanes), 1)  # in points
        for node, spans in self.run.spans.items():
            for state, style, share in (("live", "-", 0.55), ("hung", ":", 0.2)):
                x = self.axis([time for span in spans if span.state == state for time in (*span[:2], np.nan)])
                if len(x):
                    axes.plot(
                        x, np.full(len(x), lanes[node]), color=self.colours[node], alpha=0.6, ls=style,
                        lw=min(pitch, 13) * share, solid_capstyle="butt", gid=self.ids[node],
                    )  # fmt: skip
        size = min(max(0.8 * pitch, 4), 7.5)
        for kind, (marker, colour) in _MARKERS.items():
            if marks := [mark for mark in self.run.marks if mark.kind == kind and mark.node in lanes]:
                axes.plot(
                    self.axis([mark.time for mark in marks]), [lanes[mark.node] for mark in marks], marker,
                    color=colour, mec="white", mew=0.5, ms=size + 1.5 * (kind == "death"),
                    label=kind, clip_on=False, rasterized=len(marks) > 2000,
                )  # fmt: skip
        labelled = list(lanes)[:: len(lanes) // (_MOST_LANE_LABELS + 1) + 1]
        longest = 11 if canvas.is_for_phone(axes) else 15
        axes.set_yticks([lanes[node] for node in labelled], [plain(node, longest) for node in labelled])
        axes.tick_params(axis="y", labelsize=8 if pitch > 10 else 6.8)
        axes.set_ylim(max(len(lanes), 1) - 0.4, -0.6)
        axes.grid(False)


def _bins(axes: Axes, curves: int) -> int:
    bins = min(_POINTS_IN_A_PLOT // (2 * curves or 1) + 10, 600)
    return bins // 2 if canvas.is_for_phone(axes) else bins


def _count_from_zero(axes: Axes) -> None:
    if np.isfinite(axes.dataLim.y0):
        axes.set_ylim(0, max(axes.get_ylim()[1], 1))
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
