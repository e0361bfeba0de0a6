"""No cell of a site reaches another party."""

import json

import pandas as pd
import pytest

from daeron_node.errors import InputError
from daeron_node.profiling.min_count import check_min_count
from daeron_node.protocol.settings import Settings
from tests.processes.helpers import files_in
from tests.sites.test_comparison import shard
from tests.sites.wards import LOGISTIC, patients, saved
from tests.support.processes import daeron, wait_until

MARK = "Zq7x"


def with_wards(rows, seed):
    table = patients(rows, seed)
    return table.assign(ward=[("east", "west")[row % 2] for row in range(rows)])


def marked(table, column, rows, value=MARK):
    return table.assign(**{column: table[column].astype(object).mask(table.index < rows, value)})


def test_marked_cells_stay_on_their_own_terminal(job):
    secret = job.folder / "job.secret"
    assert daeron("secret", secret).returncode == 0
    shared, usual = ("--secret-file", secret), with_wards(60, 1)
    spoiled = {
        "rare-level": marked(usual, "ward", 2),
        "bad-cell": marked(usual, "age", 1),
        "text-for-numbers": marked(usual, "sex", 60),
        "third-label": marked(usual, "died", 60),
        "two-rows": marked(usual, "ward", 2)[:2],
    }
    job.coordinator(*LOGISTIC, *shared)
    job.node("sound", saved(job.folder, "sound", with_wards(80, 0)), *shared, out=job.folder / "sound")
    followed = saved(job.folder, "followed", usual)
    job.node("followed", followed, "--follow", *shared)
    job.converged(["sound", "followed"], secret_file=secret)
    # These share the coordinator's folder, as on a cluster's disk, so their own logs must be clean too.
    for name, table in spoiled.items():
        job.node(name, saved(job.folder, name, table), *shared)
    for name in spoiled:
        assert job.processes[name].wait(60) == 2
        assert MARK in job.output(name) or name == "two-rows"
    assert all("--min-count 1" in job.output(name) for name in ("rare-level", "two-rows"))
    for table in (spoiled["rare-level"], marked(usual, "sex", 60, MARK + "b")):
        saved(job.folder, "next", table).replace(followed)
        told = job.output("followed").count("the old rows stay")
        wait_until(lambda told=told: job.output("followed").count("the old rows stay") > told)
    assert MARK in job.output("followed")

    wait_until(lambda: job.status(secret)["refused"].keys() == spoiled.keys())
    status = job.converged(["sound", "followed"], secret_file=secret)
    assert status["model"]["rows"] == 140
    seen = [json.dumps(status), daeron("status", "--join", job.join, *shared).stdout]
    assert daeron("stop", "--join", job.join, *shared).returncode == 0
    assert all(job.processes[name].wait(30) == 0 for name in ("coordinator", "sound", "followed"))
    assert daeron("report", job.out).returncode == 0
    stored = files_in(job.out) | files_in(job.folder / "sound")
    assert any(path.suffix == ".html" and b"rare-level" in content for path, content in stored.items())
    assert [path for path, content in stored.items() if MARK.encode() in content] == []
    assert not any(MARK in text for text in (*seen, job.output("coordinator"), job.output("sound")))


def test_the_rule_is_for_jobs_of_several_parties_and_can_be_waived(job):
    path = saved(job.folder, "rare", marked(with_wards(60, 0), "ward", 1))
    job.coordinator(*LOGISTIC, "--insecure")
    assert job.node("a", path, "--insecure").wait(30) == 2
    job.node("a", path, "--insecure", "--min-count", 1)
    job.node("b", path, "--insecure", "--shard", "0/2")

    status = job.converged("ab")
    assert status["model"]["levels"] == {"ward": [MARK, "east", "west"]} and not status["refused"]


@pytest.mark.parametrize("least", [2, 3, 10])
def test_levels_and_labels_are_counted_over_the_complete_rows(least):
    table, classes = with_wards(200, 0), Settings(target="ward", loss="multinomial")
    for settings in (Settings(target="kg"), classes):
        check_min_count(shard(marked(table, "ward", least), settings), least, "f.csv")
        incomplete = marked(marked(table, "ward", least), "age", 1, None).astype({"age": float})
        with pytest.raises(InputError, match=f"'{MARK}' in 'ward'"):
            check_min_count(shard(incomplete, settings), least, "f.csv")
    numbers = pd.DataFrame({"x": range(least), "y": range(least)})
    check_min_count(shard(numbers, Settings()), least, "f.csv")
    with pytest.raises(InputError, match=f"needs {least} complete rows"):
        check_min_count(shard(numbers[1:], Settings()), least, "f.csv")
