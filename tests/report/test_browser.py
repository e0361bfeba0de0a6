"""The page as Chromium shows it."""

import json
from itertools import pairwise

import pytest

from tests.report.conftest import COLUMNS, LONG_NAME
from tests.report.folders import event, report, work, write_folder


def test_the_checks_notice_a_bad_page(browser, tmp_path):
    narrow = '<main style="width: 20px; word-break: break-all">cholesterol</main><hr style="width: 2000px">'
    (tmp_path / "bad.html").write_text(f'<img src="absent.png"><script>oops</script>{narrow}')
    browser.open(tmp_path / "bad.html")
    assert (tmp_path / "absent.png").as_uri() in browser.requests() and browser.complaints()
    assert browser.broken_words() == ["cholesterol"] and browser.scrolls_sideways()


def test_a_run_with_a_kill_opens_offline_and_names_stay_text(browser, lan_job, tmp_path):
    page = tmp_path / "page.html"
    assert report(lan_job.out, "--html", page) == 0
    browser.open(page)
    text = browser.evaluate("document.body.innerText")
    assert all(name in text for name in (*COLUMNS, "<b>y</b>"))
    assert browser.evaluate("document.querySelectorAll('script, b').length") == 0
    assert browser.evaluate("document.querySelectorAll('tr.death').length") == 1
    drawn = "[...document.querySelectorAll('#over-time svg')].filter(s => s.clientHeight > 99).length"
    assert browser.evaluate(drawn) == 9
    assert browser.requests() == [page.as_uri()] and browser.complaints() == []


def test_64_nodes_can_be_told_apart(browser, tmp_path):
    names = [f"node-{number}" for number in range(64)]
    told = [line for name in names for line in (event("join", 0, node=name), *work(0, 5, node=name))]
    assert report(write_folder(tmp_path, told)) == 0
    browser.open(tmp_path / "report.html")
    labels = browser.evaluate("""{
        const lanes = document.querySelectorAll('.desk svg')[1];
        lanes.scrollIntoView();
        const texts = [...lanes.querySelectorAll('text')];
        texts.filter(text => text.textContent.startsWith('node-')).map(text => ({
            name: text.textContent, box: text.getBoundingClientRect().toJSON(),
            size: parseFloat(getComputedStyle(text).fontSize) * text.getScreenCTM().a }))
    }""")
    assert [label["name"] for label in labels] == names
    assert all(low["box"]["y"] - high["box"]["y"] >= low["size"] >= 9 for high, low in pairwise(labels))
    box = labels[20]["box"]
    browser.call("Input.dispatchMouseEvent", type="mouseMoved", x=600, y=box["y"] + box["height"] / 2)
    picked = browser.evaluate(
        "[...document.querySelectorAll('g.node')].filter(g => getComputedStyle(g).opacity == 1)"
        ".map(g => g.querySelector('title').textContent)"
    )
    assert picked == ["node-20"] * 7


@pytest.fixture(scope="module")
def pages(lan_job, tmp_path_factory):
    """The report of one run, and a comparison of three. The model of the first has a long name."""
    folder = tmp_path_factory.mktemp("pages")
    model = (lan_job.out / "model.json").read_text().replace(COLUMNS[1], LONG_NAME)
    kinds = ("leave", "death", "hang", "back", "isolated", "join")
    told = [event("join", 0, node=LONG_NAME), *work(0, 9, node=LONG_NAME)]
    told += [event(kind, time, node=LONG_NAME, pid=time) for time, kind in enumerate(kinds, 1)]
    runs = [write_folder(folder / name, told) for name in ("first", "second", "third")]
    for run in runs:
        (run / "model.json").write_text(model)
    assert report(runs[0]) == report(*runs) == 0
    return {1: runs[0] / "report.html", 3: runs[0] / "comparison.html"}


@pytest.mark.parametrize("width", [390, 800, 1200])
@pytest.mark.parametrize("runs", [1, 3])
def test_every_plot_and_every_run_is_in_view_and_can_be_read(browser, pages, runs, width):
    browser.open(pages[runs])
    browser.resize(width)

    def boxes(selector):
        return browser.evaluate(f"""[...document.querySelectorAll({json.dumps(selector)})]
            .filter(element => element.checkVisibility())
            .map(element => element.getBoundingClientRect().toJSON())""")

    assert len(boxes("#over-time svg")) == 9 * runs
    assert len(boxes(".value")) == 4 * runs
    assert all(box["left"] >= 0 and box["right"] <= width for box in boxes("svg, .value, .summary td, dd"))
    labels = browser.evaluate("""[...document.querySelectorAll('svg text')]
        .filter(text => text.checkVisibility()).map(text => ({
            words: text.textContent,
            size: parseFloat(getComputedStyle(text).fontSize)
                * Math.hypot(text.getScreenCTM().a, text.getScreenCTM().b),
            inset: text.getBoundingClientRect().left - text.closest('svg').getBoundingClientRect().left}))""")
    assert [label for label in labels if label["size"] < 7 or label["inset"] < 0] == []
    assert LONG_NAME in browser.text("#model")
    assert browser.broken_words() == [] and not browser.scrolls_sideways()
    if runs > 1:
        assert all(
            name in browser.text(part) for name in ("first", "third") for part in (".summary", ".model")
        )
