"""What a consortium's parties stored opens whole. Each folder is a real study's, and is never rewritten.

Three sites of made-up rows refused one analysis, and fitted `--loss squared --holdout 0.2`. The key is for
this sample alone.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from daeron import load
from daeron.remote.asking import read_agreement
from daeron.report.run import load_run
from daeron_node.consortium import ledger
from daeron_node.consortium.rows import Choice
from daeron_node.data.options import ReadOptions
from daeron_node.runtime.consortium_files import AUDIT_FORMAT, Folder, append_to_audit, read_key
from daeron_node.runtime.standing_site import DataFile
from tests.support.processes import read_log

SAMPLES = sorted(Path(__file__).parent.glob("consortium-*"))


@pytest.fixture(params=SAMPLES, ids=lambda folder: folder.name)
def sample(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "sample")


def test_each_present_format_has_a_sample():
    assert read_log(SAMPLES[-1] / "north/audit.jsonl")[0]["format"] == AUDIT_FORMAT
    assert f'"format": {ledger.FORMAT},' in (SAMPLES[-1] / "north/ledger/000000.json").read_text()


def test_the_key_is_still_the_sites(sample):
    agreement = read_agreement(sample / "consortium.toml")
    assert agreement.name_of(read_key(sample / "north.key").public, "site") == "north"


@pytest.mark.parametrize("removed", [0, 1, 4])
def test_the_ledger_still_knows_its_rows(sample, removed):
    pd.read_csv(sample / "north.csv")[removed:][::-1].to_csv(sample / "now.csv", index=False)
    data = DataFile(read_agreement(sample / "consortium.toml"), str(sample / "now.csv"), ReadOptions(), print)
    known, everyone = ledger.Ledger(Folder(sample / "north/ledger")), Choice(np.ones(len(data.rows), bool))
    assert len(known) == 1 and known.differences(1, data.rows, everyone)[0] == removed


def test_the_logs_are_read_and_the_audit_goes_on_after_half_a_line(sample):
    run = load_run(sample / "costs", "costs")
    assert run.is_consortium and run.settings["holdout"] == 0.2 and load(sample / "costs").converged
    assert [line["kind"] for line in read_log(sample / "hub/consortium.jsonl", "asked")] == ["fit", "fit"]
    audit = sample / "north/audit.jsonl"
    assert {"started", "asked", "refused", "sent", "released"} < {line["event"] for line in read_log(audit)}
    audit.write_bytes(before := audit.read_bytes() + b'{"when": "20')
    append_to_audit(audit, "started", {})
    assert audit.read_bytes().startswith(before + b'\n{"when"')
