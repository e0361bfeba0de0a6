"""daeron experiment. The static network's full run, on five seeds, is in docs/paper.md."""

import csv
import json

import numpy as np
import pytest

from daeron.cli import run_command
from daeron.lab.paper.measures import judge_of, measure
from daeron.lab.paper.processes import read_recording, run_on_processes
from daeron.lab.paper.schedule import open_schedule
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard
from tests.support.processes import daeron


@pytest.fixture
def experiment(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(words, status=0):
        assert run_command(["experiment", *words.split()]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out) if "--json" in words else printed.out

    return run


def test_on_the_grid_daeron_ends_30_times_closer_than_dgd_and_json_writes_nothing(experiment, tmp_path):
    found = experiment("static --step 0.1 --rounds 1000 --json")
    assert 5e-3 < found["dgd"]["instant_gap"] < 8.5e-3
    assert 0 < 30 * found["daeron"]["instant_gap"] < found["dgd"]["instant_gap"]
    assert (found["daeron"]["longest_delay"], found["daeron"]["final_eta"]) == (14, 0.1 / 64)
    assert not any(tmp_path.iterdir())


def test_in_the_open_network_daeron_stays_10_times_closer_than_dgd(experiment):
    found = experiment("open --step 1 --rounds 500 --seed 1 --json")
    assert 0.07 < found["dgd"]["instant_gap"] < 0.15
    assert 0 < 10 * found["daeron"]["instant_gap"] < found["dgd"]["instant_gap"]
    assert found["daeron"]["running_loss"] < found["dgd"]["running_loss"]
    assert found["daeron"]["final_eta"] == 1 / 32


@pytest.mark.parametrize("network", ["static", "open"])
def test_the_figure_and_its_numbers_are_written_and_never_overwritten(network, experiment, tmp_path):
    assert "DAERON" in experiment(f"{network} --rounds 12 --step 0.5 --sweep 2")
    stem = tmp_path / "daeron-out" / network
    assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(stem.with_suffix(".csv").read_text().splitlines()))
    assert len(rows) == 2 * 2 * 12 and {row["gamma"] for row in rows} == {"0.5", "2.0"}
    saved = json.loads(stem.with_suffix(".json").read_text())
    assert float(rows[11]["running_loss"]) == saved["daeron"]["running_loss"]
    assert "earlier" in experiment(f"{network} --rounds 12 --out daeron-out", status=2)


def test_each_flag_chooses_another_variant(experiment):
    flags = ["", "--average", "--constraint ball:2", "--step-rule theorem --radius 3"]
    flags += [f"--step-rule {rule}" for rule in ("theorem", "active", "clock", "count")]
    found = {flag: experiment(f"open --rounds 45 --json {flag}")["daeron"] for flag in flags}
    assert len({result["running_loss"] for result in found.values()}) == len(flags)
    assert all(result["instant_gap"] > 0 for result in found.values())
    theorem = found["--step-rule theorem"]
    assert theorem["reference_running_loss"] < theorem["theorem_bound"]
    assert theorem["final_eta"] == pytest.approx(
        theorem["radius"]
        / (theorem["agents"] * theorem["lipschitz"] * np.sqrt((3 * theorem["longest_delay"] + 1) * 45))
    )
    assert experiment("open --rounds 45 --json --memory buffer")["daeron"] == pytest.approx(found[""])
    assert "outran" in experiment("open --rounds 45 --json --memory buffer --buffer 2", status=1)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("closed", "invalid choice"),
        ("open --step 0", "--step"),
        ("open --step nan", "--step"),
        ("open --rounds 0", "--rounds"),
        ("open --sweep 1,x", "--sweep"),
        ("open --sweep 2 --json", "--out"),
        ("open --constraint cube", "--constraint"),
        ("open --buffer 3", "--memory buffer"),
        ("open --radius 3", "--step-rule"),
        ("open --processes --average", "--average"),
        ("open --processes --rounds 3", "--rounds"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(words, cause, experiment, tmp_path):
    assert cause in experiment(words, status=2)
    assert not any(tmp_path.iterdir())


def test_real_processes_join_and_leave_as_scheduled_and_are_judged_from_their_logs(tmp_path):
    """A few agents play thousands of rounds a second, and a period must outlast a status and a join."""
    shards = [paper_shard(agent, 0) for agent in range(8)]
    schedule = open_schedule(5999, 3, agents=8, period=2000, chance=0.3)
    run_on_processes(shards, Settings(method="plain", step=0.05, intercept=False), schedule, tmp_path, print)
    seen = read_recording(tmp_path, 8, len(schedule))
    assert (seen.actives[0], seen.actives[-1]) == (schedule[0].active, schedule[-1].active)
    assert seen.joins > 0 and seen.departures > 0
    assert 0 < measure(judge_of(shards), seen.actives, seen.plays).summary()["instant_gap"] < 0.1


def test_the_command_runs_the_open_network_on_real_processes(tmp_path):
    done = daeron("experiment", "open", "--processes", "--rounds", 40, "--json", cwd=tmp_path, timeout=110)
    assert done.returncode == 0, done.stderr
    for result in json.loads(done.stdout).values():
        assert 0 < result["instant_gap"] < 2 and result["logged_models"] >= 32
    assert not any(tmp_path.iterdir())
