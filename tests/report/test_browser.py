"""The page as Chromium shows it."""

from itertools import pairwise

from tests.report.conftest import COLUMNS
from tests.report.folders import event, report, work, write_folder


def test_the_checks_notice_a_bad_page(browser, tmp_path):
    (tmp_path / "bad.html").write_text('<img src="absent.png"><script>oops</script>')
    browser.open(tmp_path / "bad.html")
    assert (tmp_path / "absent.png").as_uri() in browser.requests() and browser.complaints()


def test_a_run_with_a_kill_opens_offline_and_names_stay_text(browser, lan_job, tmp_path):
    page = tmp_path / "page.html"
    assert report(lan_job.out, "--html", page) == 0
    browser.open(page)
    text = browser.evaluate("document.body.innerText")
    assert all(name in text for name in (*COLUMNS, "<b>y</b>"))
    assert browser.evaluate("document.querySelectorAll('script, b').length") == 0
    assert browser.evaluate("document.querySelectorAll('tr.death').length") == 1
    assert (
        browser.evaluate("[...document.querySelectorAll('svg')].filter(s => s.clientHeight > 99).length") == 9
    )
    assert browser.requests() == [page.as_uri()] and browser.complaints() == []


def test_64_nodes_can_be_told_apart(browser, tmp_path):
    names = [f"node-{number}" for number in range(64)]
    told = [line for name in names for line in (event("join", 0, node=name), *work(0, 5, node=name))]
    assert report(write_folder(tmp_path, told)) == 0
    browser.open(tmp_path / "report.html")
    labels = browser.evaluate("""{
        const lanes = document.querySelectorAll('svg')[1];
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
