"""The README's examples, as written. `.ci/run` runs the two commands that install."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import daeron
from tests.support.reference import optimum

ROOT = Path(__file__).parents[2]
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
FIRST, _TEST, *EXAMPLES = BLOCKS


def run_block(language, code, folder):
    program = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}[language]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run([*program, code], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_first_command_converges(tmp_path):
    (tmp_path / ".venv").symlink_to(Path(sys.executable).parents[1])
    run_block("sh", FIRST[1].split("&&")[-1], tmp_path)
    assert daeron.load(tmp_path / "daeron-out").converged


def test_the_examples_run_in_order(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    files, python, _report = (run_block(language, code, tmp_path) for language, code in EXAMPLES)

    leeds = pd.read_csv(tmp_path / "examples/three_sites/leeds.csv").dropna()
    design = pd.get_dummies(leeds[["age", "dose", "ward"]], dtype=float).to_numpy()
    best = optimum(design, leeds.stay.to_numpy())
    assert daeron.load(tmp_path / "one-site").loss == pytest.approx(best, rel=1e-3)
    assert daeron.load(tmp_path / "three-sites").converged
    assert "prediction" in files
    assert leeds.stay.min() < float(python.strip("[]\n")) < leeds.stay.max()
    assert "<svg" in (tmp_path / "churn" / "report.html").read_text()


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("deploy/**/*.md")],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
