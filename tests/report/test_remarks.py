"""Both pages say what the model's rows lack."""

import re

import numpy as np

from tests.processes.helpers import stored_model
from tests.report.folders import event, report, write_folder
from tests.sites.wards import LOGISTIC, patients, saved
from tests.support.processes import wait_until

REMARKS = (
    "site 'south' may code the column 'kg' differently",
    "'west' was refused",
    "7 at 'north'",
    "'twin' is a replica of 'north'",
)


def test_refusals_dropped_rows_replicas_disagreements_and_files_are_shown(job, browser):
    north, south = patients(200, 0), patients(120, 1)
    north.loc[:6, "age"] = np.nan
    south["kg"] = (south.kg * 2.2046).round()
    west = patients(45, 2).assign(sex=lambda table: table.sex.map({0: "F", 1: "M"}))
    job.coordinator(*LOGISTIC)
    job.node("north", saved(job.folder, "<u>north", north))
    job.node("south", saved(job.folder, "south", south))
    job.converged(["north", "south"])
    job.start("page", "dashboard", "--join", job.join)
    job.node("twin", saved(job.folder, "twin", north))
    job.node("west", saved(job.folder, "west", west))

    browser.open(wait_until(lambda: re.search("live page: (.*)\n", job.output("page")))[1])
    wait_until(lambda: all(remark in browser.text("#cautions") for remark in REMARKS))
    assert "<u>north.csv, incomplete rows left out: 7" in browser.text("[data-node=north]")
    assert "notes on the model" in browser.text("header")
    assert "replica of north" in browser.text("[data-node=twin]")
    assert "west was refused" in browser.text("#events")
    assert job.folder.name not in browser.text()

    wait_until(lambda: (model := stored_model(job.out))["replicas"] and model["refused"])
    assert report(job.out) == 0
    browser.open(job.out / "report.html")
    assert all(remark in browser.text(".notes") for remark in REMARKS)
    assert "north\t<u>north.csv\tlive\t193\t7\t" in browser.text("table.nodes")
    assert "twin.csv\tlive, replica of north" in browser.text("table.nodes")
    assert re.search(r"disagreement\tsouth\tkg: ", browser.text("table.events"))
    assert job.folder.name not in browser.text()


def test_without_a_model_the_log_says_who_was_refused(tmp_path, capsys):
    told = [event("refused", 0, node=name, reason="it lacks 'age'") for name in ("mended", "west")]
    assert report(write_folder(tmp_path, [*told, event("join", 1, node="mended")])) == 0
    assert "Warning: 'west' was refused" in capsys.readouterr().err
