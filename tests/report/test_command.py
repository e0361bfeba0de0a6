import json
import re
import shutil
import sys

import pytest
from matplotlib.image import imread

from daeron.report.run import labels_for, load_run
from daeron.results.logs import read_events
from tests.report.conftest import COLUMNS
from tests.report.folders import event, loss, read_csv, report, work, write_folder, write_log


def test_the_coordinators_folder_alone_shows_every_node(lan_job, tmp_path, capsys):
    assert not (lan_job.out / "logs").exists()
    assert report(lan_job.out, "--csv", tmp_path, "--png", tmp_path) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[0] == str(lan_job.out / "report.html") and "still running" in printed.err
    losses, events = read_csv(tmp_path / "losses.csv"), read_csv(tmp_path / "events.csv")
    for name, story in (("a", ["join"]), ("b", ["join", "death", "join"]), ("c", ["join", "leave"])):
        assert [row["event"] for row in events if row["node"] == name] == story
        own = {line.get("local_loss") for line in read_events(lan_job.folder / name / f"logs/{name}.jsonl")}
        shown = {float(row["local_loss"]) for row in losses if row["node"] == name}
        assert shown and shown <= own
    model = json.loads((lan_job.out / "model.json").read_text())
    coefficients = {row["feature"]: row["coefficient"] for row in read_csv(tmp_path / "coefficients.csv")}
    assert coefficients.keys() == {"(intercept)", COLUMNS[0], "'=1+1", COLUMNS[2]}
    assert float(coefficients["'=1+1"]) == pytest.approx(model["coef"]["=1+1"], rel=0.1)
    assert read_csv(tmp_path / "best.csv")[-1]["verdict"] == "converged"
    pictures = [imread(path) for path in tmp_path.glob("*.png")]
    assert len(pictures) == 11 and all(picture[..., :3].std() > 0.02 for picture in pictures)


def test_one_nodes_folder_alone_with_a_line_cut_off(lan_job, tmp_path, capsys):
    folder = shutil.copytree(lan_job.folder / "c", tmp_path / "c")
    log = folder / "logs/c.jsonl"
    log.write_bytes(log.read_bytes()[:-20])
    assert report(folder, "--csv", tmp_path) == 0
    assert "cut off or damaged: 1" in capsys.readouterr().err
    assert len(read_csv(tmp_path / "losses.csv")) == log.read_text().count('"event": "loss"') > 0
    assert "alert(1)&lt;/script&gt;" in (folder / "report.html").read_text()


def test_a_real_job_is_seen_to_rest(lan_job):
    assert load_run(lan_job.folder / "c", "c").lines["c"].final.any()


@pytest.mark.filterwarnings("error")
def test_odd_folders_side_by_side(tmp_path):
    diverged = [loss(1, 1, local_loss=1e308), loss(2, 2, network_loss=float("inf"), step=float("nan"))]
    damaged = [
        loss(3, 3, round="x", step=None, sent_bytes=10**400),
        event("loss", 4),
        event("group", 5, nodes=[]),
    ]
    waiting = [event("start", 0, settings=[]), event("join", 0, node=5), event("model", 0, verdict=None)]
    folders = [
        write_folder(tmp_path / "x/out", **{r"$\a{$ 日本": diverged + damaged}),
        write_folder(tmp_path / "_$y$/out", waiting),
    ]
    (folders[1] / "model.json").write_text("{")
    assert report(*folders, "--csv", tmp_path) == 0
    page = (folders[0] / "comparison.html").read_text()
    assert r"$\a{$ 日本</text>" in page and "_$y$/out</h4>" in page and "The model is left out" in page
    assert [row["round"] for row in read_csv(tmp_path / "losses.csv")] == ["1", "2", "", ""]


def test_labels_are_as_short_as_tells_folders_apart(tmp_path):
    assert labels_for([tmp_path / "a/out", tmp_path / "b/out"]) == ["a/out", "b/out"]
    assert labels_for([tmp_path / "a/one", tmp_path / "b/two"]) == ["one", "two"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent"], "absent is no folder"),
        (["."], "holds no log"),
        (["good", "./good"], "given twice"),
        (["newer"], "log format 2"),
        (["good", "--html", "good/logs/a.jsonl"], "ends in .html"),
        (["good", "--html", "good/logs/a.jsonl/page.html"], "choose another place with --html"),
    ],
)
def test_bad_input_gets_one_error(tmp_path, monkeypatch, capsys, words, cause):
    write_folder(tmp_path / "good", a=work(0, 1))
    write_folder(tmp_path / "newer", [event("start", 0, format=2)])
    monkeypatch.chdir(tmp_path)
    assert report(*words) == 2
    assert cause in capsys.readouterr().err
    assert len(read_events("good/logs/a.jsonl")) == 10 and not list(tmp_path.rglob("*.html"))


def test_without_matplotlib_the_error_names_the_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert report(tmp_path) == 2
    assert "pip install '.[report]'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("proven", "name", "cell"),
    [(True, "proven gap", "true"), (False, "estimated gap", "false"), (None, "gap", "")],
)
def test_a_gap_is_called_what_it_is(tmp_path, proven, name, cell):
    told = [*work(0, 1, node="a"), event("model", 1, objective=1, estimated_gap=0.0, gap_proven=proven)]
    assert report(write_folder(tmp_path, told), "--csv", tmp_path) == 0
    page = (tmp_path / "report.html").read_text()
    assert re.findall("<dt>([^<]*gap)</dt>", page, re.I) == [name.capitalize()]
    assert set(re.findall(">([^<]*gap)</text>", page)) == {name}
    assert read_csv(tmp_path / "best.csv")[0]["gap_proven"] == cell


def test_each_nodes_file_is_named_without_its_folder(tmp_path):
    told = [event("join", 0, node=name) for name in "abc"] + [event("join", 0, node="d", file="<i>west.csv")]
    sources = [
        event("source", 0, node="a", path="/private/north.csv", part=0, parts=1),
        event("source", 0, node="b", path=r"C:\private\all.csv", part=1, parts=4),
        event("source", 0, node="c", path=5),
    ]
    write_log(write_folder(tmp_path, told) / "run.jsonl", sources)
    assert report(tmp_path, "--gap-seconds", 0) == 0
    page = (tmp_path / "report.html").read_text()
    files = re.findall(r"</i>(\w)</td><td>(.*?)</td>", page)
    assert files == [("a", "north.csv"), ("b", "all.csv, part 2 of 4"), ("c", ""), ("d", "&lt;i&gt;west.csv")]
    assert "private" not in page
