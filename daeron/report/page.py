"""The HTML page. It has no script and names no other file, and every text from a log passes `_text`."""

import html
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files

from daeron.report import tables
from daeron.report.canvas import NARROW, PHONE, WIDE, Plot, to_svg
from daeron.report.comparison_plots import comparison_plots, run_colour
from daeron.report.effect_plots import effect_plots
from daeron.report.run import Run
from daeron.report.run_plots import RunPlots
from daeron.report.survival_plot import survival_plot
from daeron.report.validation_plots import validation_plots
from daeron.report.words import plain
from daeron.results.coefficients import coefficient_table, has_errors
from daeron.results.model_text import Cells, coefficient_cells, further_cells, sentences
from daeron.results.survival import group_cells, survival_sentences, time_cells
from daeron_node.protocol.curves import Curves

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_MOST_COEFFICIENTS = 200
_MOST_EVENTS = 1000
_MOST_OPEN_ROWS = 24
_PHONE_PIXELS = 760  # as in page.css
_COLUMN_PIXELS = 290


def render_page(runs: list[Run], curves: Mapping[str, Curves] | None = None) -> str:
    """`curves` are by the label of their folder."""
    curves = curves or {}
    drawn = [RunPlots(run, index) for index, run in enumerate(runs)]
    title = _text(", ".join([*(run.label for run in runs), *curves]))
    jobs = [plots for plots in drawn if not plots.run.is_consortium]
    sections = {
        "Comparison": _comparison(runs) if len(runs) > 1 and jobs else "",
        "Over time": _over_time(drawn) if jobs else "",
        "Model": _model(runs) if runs else "",
        "Statistics": "".join(_statistics(run, len(runs) > 1) for run in runs),
        "Survival": "".join(_survival(label, it, len(curves) > 1) for label, it in curves.items()),
        "Nodes": "".join(_nodes(plots, len(runs) > 1) for plots in jobs),
        "Events": "".join(_events(plots.run, len(runs) > 1) for plots in jobs),
    }
    anchors = {name: name.lower().replace(" ", "-") for name, content in sections.items() if content}
    links = "".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items())
    body = "\n".join(
        f'<section id="{anchor}"><h2>{name}</h2>{sections[name]}</section>'
        for name, anchor in anchors.items()
    )
    picked = ",".join(f"main:has(.{name}:hover) .{name}" for plots in drawn for name in plots.ids.values())
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title} · daeron report</title>
<style>{_style(len(runs))}{picked or ".none"} {{ --picked: 1 }}</style></head>
<body><main class="{"several" if len(runs) > 1 else "single"}" style="--runs: {len(runs)}">
<header><div><p>daeron report</p><h1>{title}</h1></div><nav>{links}</nav></header>
{_summary(runs) if runs else ""}
{body}
</main></body></html>
"""


def _style(runs: int) -> str:
    usual, stacked = (
        files(__package__).joinpath(name).read_text(encoding="utf-8") for name in ("page.css", "stacked.css")
    )
    too_narrow = max(_PHONE_PIXELS, _COLUMN_PIXELS * (runs + 1))
    return f"{usual}@media (max-width: {too_narrow}px) {{ {stacked} }}"


def _text(text: str) -> str:
    return html.escape(plain(text))


def _swatch(colour: str) -> str:
    return f'<i class="swatch" style="background: {colour}"></i>'


def _run_names(runs: list[Run]) -> list[str]:
    return [_swatch(run_colour(index)) + _text(run.label) for index, run in enumerate(runs)]


def _of_run(runs: list[Run], index: int, cell: str) -> str:
    """On a phone the runs' cells stand one below the other, and so each says whose it is."""
    return f'<span class="whose">{_run_names(runs)[index]}</span>{cell}' if cell and len(runs) > 1 else cell


def _row(cells: Iterable[str], kind: str = "") -> str:
    """The cells are HTML."""
    return f'<tr class="{kind}">{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'


def _table(kind: str, head: Sequence[str], rows: Iterable[str]) -> str:
    cells = "".join(f'<th scope="col">{cell}</th>' for cell in head)
    return (
        f'<div class="scrolls"><table class="{kind}"><thead><tr>{cells}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table></div>"
    )


def _pairs(kind: str, facts: dict[str, str]) -> str:
    pairs = (f"<div><dt>{name}</dt><dd>{_text(value)}</dd></div>" for name, value in facts.items() if value)
    return f'<dl class="{kind}">{"".join(pairs)}</dl>'


def _summary(runs: list[Run]) -> str:
    notes = "".join(
        f"<li>{_text(f'{run.label}: {note}' if len(runs) > 1 else note)}</li>"
        for run in runs
        for note in run.notes
    )
    notes = notes and f'<ul class="notes">{notes}</ul>'
    if len(runs) == 1:
        return _pairs("problem", tables.problem(runs[0])) + notes + _pairs("cards", tables.headline(runs[0]))
    facts = [tables.headline(run) | tables.problem(run) for run in runs]
    rows = (
        _row([name, *(_of_run(runs, index, _text(each[name])) for index, each in enumerate(facts))])
        for name in facts[0]
        if any(each[name] for each in facts)
    )
    return f"{notes}<section>{_table('summary', ['', *_run_names(runs)], rows)}</section>"


def _figure(plot: Plot, content: str) -> str:
    return f"<figure><figcaption><h3>{plot.title}</h3> {_text(plot.caption)}</figcaption>{content}</figure>"


def _drawings(plot: Plot, width: float, names: dict[str, str]) -> str:
    """The style sheet shows one of the two. Scaled down, the wide one could not be read on a phone."""
    desk, phone = to_svg(plot, width, names), to_svg(plot, PHONE, {})
    return f'<div class="desk">{desk}</div><div class="phone">{phone}</div>'


def _comparison(runs: list[Run]) -> str:
    figures = "".join(_figure(plot, _drawings(plot, NARROW, {})) for plot in comparison_plots(runs))
    return f'<div class="pairs">{figures}</div>'


def _over_time(drawn: list[RunPlots]) -> str:
    several, figures = len(drawn) > 1, []
    names = {gid: node for plots in drawn for node, gid in plots.ids.items()}
    exact = any(plots.run.gap for plots in drawn)
    heads = [f"<h4>{name}</h4>" if several else "" for name in _run_names([plots.run for plots in drawn])]
    for row in zip(*(plots.plots(exact) for plots in drawn), strict=True):
        cells = "".join(
            f"<div>{head}{_drawings(plot, NARROW if several else WIDE, names)}</div>"
            for head, plot in zip(heads, row, strict=True)
        )
        figures.append(_figure(row[0], f'<div class="columns">{cells}</div>'))
    paused = any(plots.axis.pauses for plots in drawn)
    shading = " In green stretches the job had its verdict and rested; in grey ones no node logged a loss."
    return (
        f"<p>A run's plots share one time axis. Dotted lines mark departures.{shading if paused else ''}</p>"
        + "".join(figures)
    )


def _model(runs: list[Run]) -> str:
    listed = [tables.coefficients(run) for run in runs]
    # The intercept goes by its place, since a column may have any name.
    models = [{(place > 0, name): value for place, (name, value) in enumerate(each)} for each in listed]
    sizes: dict[tuple[bool, str], float] = {}
    for model in models:
        sizes |= {key: max(abs(value), sizes.get(key, 0.0)) for key, value in model.items()}
    if not sizes:
        return ""
    shown = set(sorted(sizes, key=lambda key: (key[0], -sizes[key]))[: _MOST_COEFFICIENTS + 1])
    largest = max((size for key, size in sizes.items() if key[0]), default=0.0) or 1.0

    def cell(key: tuple[bool, str], value: float | None) -> str:
        if value is None:
            return ""
        share = 50 * value / largest if key[0] else 0
        bar = f'<i style="margin-left: {50 + min(share, 0):.1f}%; width: {abs(share):.1f}%"></i>'
        return f'<span class="value">{value:.8g}</span><span class="bar">{bar}</span>'

    rows = (
        _row(
            [
                _text(key[1]),
                *(_of_run(runs, index, cell(key, model.get(key))) for index, model in enumerate(models)),
            ]
        )
        for key in sizes
        if key in shown
    )
    words = ["In the data's own units, so a bar's length is not a feature's importance."]
    words += sorted(
        {
            f"A positive score means {run.model.schema.labels[-1]!r}."
            for run in runs
            if run.model and run.model.schema.labels and run.model.coef.ndim == 1
        }
    )
    if len(shown) < len(sizes):
        words.append(
            f"These are the {_MOST_COEFFICIENTS} largest of {len(sizes) - 1:,}; --csv writes them all."
        )
    head = ["feature", *(_run_names(runs) if len(runs) > 1 else ["coefficient"])]
    return f"<p>{_text(' '.join(words))}</p>{_table('model', head, rows)}"


def _statistics(run: Run, several: bool) -> str:
    model = run.model
    if model is None or not (has_errors(model) or {"holdout", "cross_validation"} & model.details.keys()):
        return ""
    shown = coefficient_table(model, _MOST_COEFFICIENTS) if has_errors(model) else []
    parts = [coefficient_cells(model, shown)] * bool(shown) + further_cells(model)
    plots = effect_plots(model) + validation_plots(model)
    return _analysis(run.label * several, sentences(model), parts, plots)


def _survival(label: str, curves: Curves, several: bool) -> str:
    parts = [group_cells(curves), time_cells(curves)]
    return _analysis(label * several, survival_sentences(curves), parts, [survival_plot(curves)])


def _analysis(heading: str, lines: list[str], parts: list[Cells], plots: list[Plot]) -> str:
    content = "".join(
        _table("statistics", list(map(_text, head)), (_row(map(_text, row)) for row in rows))
        for head, *rows in parts
    )
    figures = "".join(_figure(plot, _drawings(plot, NARROW, {})) for plot in plots)
    words = "; ".join(lines)
    return (
        f"{f'<h3>{_text(heading)}</h3>' * bool(heading)}<p>{_text(words[:1].upper() + words[1:])}.</p>"
        f'{content}<div class="pairs">{figures}</div>'
    )


def _folded(run: Run, several: bool, what: str, size: int, content: str) -> str:
    summary = _text(f"{run.label}: " * several + f"{size:,} {what}{'s' * (size != 1)}")
    state = " open" if size <= _MOST_OPEN_ROWS and not several else ""
    return f"<details{state}><summary>{summary}</summary>{content}</details>"


def _nodes(plots: RunPlots, several: bool) -> str:
    rows = [
        _row([_swatch(plots.colours[node]) + _text(node), *map(_text, cells)], f"node {plots.ids[node]}")
        for node, *cells in tables.node_rows(plots.run)
    ]
    return _folded(plots.run, several, "node", len(rows), _table("nodes", tables.NODE_COLUMNS, rows))


def _events(run: Run, several: bool) -> str:
    events = tables.event_rows(run)
    rows = (
        _row([f"{time - run.began:,.3f}", *map(_text, words)], "death" if words[0] == "death" else "")
        for time, *words in events[-_MOST_EVENTS:]
    )
    content = _table("events", ("seconds", "event", "node", "detail"), rows)
    if len(events) > _MOST_EVENTS:
        content = f"<p>These are the last {_MOST_EVENTS:,}; --csv writes them all.</p>{content}"
    return _folded(run, several, "event", len(events), content)
