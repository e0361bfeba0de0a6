"""What the report makes of logs: who was there when, on which clock, and where the job rested."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from daeron.report import run as run_module
from daeron.report.canvas import outline
from daeron.report.run import load_run
from daeron.report.run_plots import RunPlots
from daeron.report.time_axis import TimeAxis
from tests.report.folders import T0, event, loss, work, write_folder

FINAL = {"staleness": 0, "disagreement": 0.0}


def load(folder, coordinator=None, **nodes):
    return load_run(write_folder(folder, coordinator, **nodes), "run")


def story(run, node):
    return [(mark.kind, round(mark.time - T0, 2)) for mark in run.marks if mark.node == node]


def spans(run, node):
    return [(round(start - T0, 2), round(end - T0, 2), state) for start, end, state in run.spans[node]]


def test_an_event_in_two_logs_counts_once(tmp_path):
    told = [
        event("start", 0), event("join", 1.1, node="a", pid=1), event("death", 4, node="a"),
        event("join", 5.1, node="a", pid=1), event("leave", 7.1, node="a"), event("exit", 9),
    ]  # fmt: skip
    own = [event("start", 1, pid=1), *work(1, 3), event("start", 5, pid=1), *work(5, 6), event("exit", 7)]
    run = load(tmp_path, told, a=own)
    assert story(run, "a") == [("join", 1), ("death", 4), ("join", 5), ("leave", 7.1)]
    assert spans(run, "a") == [(1, 4, "live"), (5, 7, "live")]
    assert run.lines["a"].total("sent_bytes")[-1] == 2000


def test_a_hang_and_a_restarted_coordinator(tmp_path):
    told = [
        event("start", 0), event("join", 1, node="a", pid=7), event("hang", 2, node="a"),
        event("back", 3, node="a"), event("exit", 4), event("start", 6), event("join", 7, node="a", pid=7),
        event("exit", 8),
    ]  # fmt: skip
    run = load(tmp_path, told)
    assert story(run, "a") == [("join", 1), ("hang", 2), ("back", 3)]
    assert spans(run, "a") == [(1, 2, "live"), (2, 3, "hung"), (3, 4, "live"), (7, 8, "live")]


def test_nodes_that_end_with_the_job_have_not_left(tmp_path):
    told = [event("start", 0), event("join", 1, node="a", pid=7), event("exit", 4)]
    run = load(tmp_path, told, a=[event("start", 1, pid=7), *work(1, 3), event("exit", 4.2)])
    assert story(run, "a") == [("join", 1)]
    assert run.head_counts[-1][1] == 1


def test_a_node_alone_shows_its_own_deaths_and_those_it_saw(tmp_path):
    own = [event("start", 0, pid=1), *work(0, 2), event("start", 5, pid=2), *work(5, 6)]
    run = load(tmp_path, a=[*own, event("removed", 7, node="b", reason="silent"), event("exit", 8)])
    assert story(run, "a") == [("join", 0), ("death", 2), ("join", 5), ("leave", 8)]
    assert story(run, "b") == [("removed", 7)]


def test_a_node_whose_join_was_rotated_away_is_still_live(tmp_path):
    run = load(tmp_path, [*work(0, 5, node="a"), event("death", 6, node="a"), event("exit", 9)])
    assert spans(run, "a") == [(0.5, 6, "live")]


@pytest.mark.parametrize("skew", [-3600, 0.8, 86400])
def test_a_wrong_clock_is_set_by_the_coordinators(tmp_path, skew):
    told = [event("start", 0), event("join", 1, node="a", pid=1), *work(1, 3, node="a")[:6], event("exit", 4)]
    run = load(tmp_path, told, a=[event("start", 1 + skew, pid=1), *work(1 + skew, 3 + skew)])
    assert run.lines["a"]["time"] - T0 == pytest.approx(np.linspace(1.2, 3, 10), abs=1e-5)
    assert (run.began, run.ended, story(run, "a")) == (T0, T0 + 4, [("join", 1)])
    assert any(f"{-skew:+,.2f} s" in note for note in run.notes)


def test_a_long_rest_leaves_the_axis_to_the_work(tmp_path):
    own = [*work(0, 1), loss(1.01, 11, **FINAL), *work(7200, 7201), *work(9000, 9001)]
    axis = TimeAxis(load(tmp_path, a=own))
    pauses = [(round(start - T0), round(end - T0), resting) for start, end, resting in axis.pauses]
    assert pauses == [(1, 7200, True), (7201, 9000, False)]
    assert axis(T0 + 1) - axis(T0) > 0.25
    places, labels, unit = axis.ticks(12)
    assert unit == "seconds" and len(places) > 5
    for place, label in zip(places[:-1], labels, strict=False):
        assert place == pytest.approx(axis(axis.began + float(label.replace(",", ""))))


def test_a_slow_job_has_no_pauses(tmp_path):
    assert TimeAxis(load(tmp_path, a=work(0, 600))).pauses == []


def test_long_logs_are_thinned_but_keep_events_and_their_neighbours(tmp_path, monkeypatch):
    monkeypatch.setattr(run_module, "_BYTES_READ_IN_FULL", 20_000)
    own = [*work(0, 1000, 1000), loss(1001, 1001, **FINAL), event("verdict", 1001, verdict="converged")]
    run = load(tmp_path, a=[*own, event("exit", 9000)])
    assert 50 < len(run.lines["a"]) < 150 and any("one loss line in" in note for note in run.notes)
    assert [pause[:] for pause in TimeAxis(run).pauses] == [(T0 + 1001, T0 + 9000, True)]
    assert len(load_run(tmp_path, "run", every_line=True).lines["a"]) == 1001


def test_a_thinned_curve_keeps_its_spikes_and_gaps():
    x, y = np.arange(10_000.0), np.random.default_rng(0).normal(size=10_000)
    y[1234], y[4321], y[7000:7010] = 50, -50, np.nan
    few_x, few_y = outline(x, y, 100)
    assert len(few_x) < 210 and {1234, 4321} <= set(few_x)
    assert few_x[np.isnan(few_y)].tolist() == [7000]


def test_no_curve_is_drawn_while_its_node_is_dead(tmp_path):
    run = load(tmp_path, a=[event("start", 0, pid=1), *work(0, 1), event("start", 3, pid=2), *work(3, 4)])
    plots = RunPlots(run)
    for plot in plots.plots(exact=False):
        plot.draw(axes := Figure().add_subplot())
        for line in [line for line in axes.lines if line.get_gid()]:
            x, y = line.get_path().vertices.T
            drawn = np.isfinite(y[:-1] + y[1:])
            dead = plots.axis(T0 + 2)
            assert drawn.any() and not (drawn & (x[:-1] < dead) & (x[1:] > dead)).any(), plot.key


def test_a_log_that_has_lost_lines_to_rotation_says_so(tmp_path):
    told = [event("start", 0), event("join", 0, node="a"), event("rotated", 4), *work(5, 6, node="a")]
    assert any("rotated away" in note for note in load(tmp_path, told).notes)
