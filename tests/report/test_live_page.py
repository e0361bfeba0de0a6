"""The live page of a real run, in Chromium and over plain HTTP."""

import http.client
import json
import re
import signal
from urllib.parse import urlsplit

import numpy as np
import pytest

from tests.processes.helpers import Run
from tests.report.conftest import COLUMNS, LONG_NAME
from tests.support.processes import Job, is_running, wait_until

NODES = ["node-0", "node-1", "node-2"]
HEADER = ",".join((*COLUMNS, LONG_NAME, "cost"))
KILL = json.dumps({"action": "kill", "subject": "node-0"})


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    job, X = Job(tmp_path_factory.mktemp("live")), np.random.default_rng(0).normal(size=(90, 5))
    X[:, 4] = 5000 + X[:, 4] * np.arange(90)  # a large intercept, and another loss at each node
    np.savetxt(job.folder / "rows.csv", X, delimiter=",", header=HEADER, comments="")
    try:
        run = Run(job, job.folder / "rows.csv", "--nodes", 3, "--split", "contiguous", "--dashboard")
        job.converged(NODES)
        yield run, run.expect("live page: (.*)\n")[1]
    finally:
        job.close()


def ask(url, method, path, body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)
    try:
        connection.request(method, path, body, headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    finally:
        connection.close()


def double_click(browser, selector):
    browser.click(selector)
    browser.click(selector, clicks=2)


def wait_for_looks(browser, count):
    """Until the page has had that many more answers."""
    seen = set()
    wait_until(lambda: seen.add(browser.evaluate("last.now")) or len(seen) > count)


def test_only_its_own_page_with_the_token_is_obeyed(live):
    run, url = live
    token = urlsplit(url).query
    assert urlsplit(url).hostname == "127.0.0.1"
    for method, path, headers in [
        ("POST", "/order", {}),
        ("POST", "/order?token=wrong", {}),
        ("POST", f"/order?{token}", {"Origin": "http://elsewhere.example"}),
        ("POST", f"/order?{token}", {"Host": "elsewhere.example"}),
        ("GET", "/state", {}),
        ("GET", "/", {}),
    ]:
        assert ask(url, method, path, KILL if method == "POST" else None, **headers)[0] == 403
    assert ask(url, "POST", f"/order?{token}", "[")[0] == 400
    assert "has no node ''" in ask(url, "POST", f"/order?{token}", KILL.replace("node-0", ""))[1]
    assert all(map(is_running, run.pids.values()))


def test_the_buttons_kill_freeze_and_restart_real_processes(live, browser):
    run, url = live

    def press(node, action):
        button = f"document.querySelector('[data-node={node}] [data-action={action}]')"
        wait_until(lambda: browser.evaluate(f"{button}?.disabled") is False)
        browser.evaluate(f"{button}.click()")

    def state(node):
        return browser.evaluate(f"document.querySelector('[data-node={node}]')?.dataset.state")

    def drawn(curve):
        return browser.evaluate(f"curves.data?.find(curve => curve.name == '{curve}')?.y.at(-1)")

    browser.open(url)
    before = wait_until(lambda: drawn("loss"))
    assert all(name in browser.evaluate("document.body.innerText") for name in COLUMNS)
    assert browser.evaluate("document.querySelectorAll('body script').length") == 0
    press("node-2", "kill")
    wait_until(lambda: state("node-2") == "dead" and (drawn("loss") or before) < 0.8 * before)
    assert not is_running(run.pids["node-2"])
    press("node-2", "restart")
    wait_until(lambda: state("node-2") == "live" and drawn("loss") == pytest.approx(before, rel=1e-3))
    wait_until(lambda: (drawn("true gap") or 1) < 1e-3)
    press("node-1", "freeze")
    press("node-1", "thaw")
    wait_until(lambda: "node-1 was thawed" in browser.text("#events"))
    assert all(f"{node} joined" in browser.text("#events") for node in NODES)
    assert "node-1 was frozen" in browser.text("#events") and "became the leader" in browser.text("#events")
    assert browser.complaints() == []
    assert {urlsplit(request).netloc for request in browser.requests()} == {urlsplit(url).netloc}
    events = re.findall(r",(node-\d,\w+)", (run.job.out / "churn.csv").read_text())
    assert events == ["node-2,kill", "node-2,join", "node-1,freeze", "node-1,thaw"]


@pytest.mark.parametrize("width", [390, 1200])
def test_the_problem_and_the_model_can_be_read(live, browser, width):
    browser.open(live[1])
    browser.resize(width)
    wait_until(lambda: "proven gap" in browser.text("#progress") and not browser.scrolls_sideways())
    assert browser.text("#problem") == "lad loss, target cost"
    assert "rows.csv, part 2 of 3" in browser.text("[data-node=node-1]")
    assert browser.evaluate("curves.data.find(curve => curve.name == 'proven gap').y.at(-1)") < 1e-3
    assert LONG_NAME in browser.text("#coefficients") and browser.broken_words() == []
    bars = browser.evaluate("[...coefficients.querySelectorAll('i')].map(bar => parseFloat(bar.style.width))")
    assert bars[0] == 0 and max(bars) == 50


def test_a_zoom_lasts_until_it_is_undone(live, browser):
    def shown():
        return browser.evaluate("curves.layout?.xaxis.range")

    browser.open(live[1])
    wait_until(shown)
    for undo in (lambda: browser.click("#follow"), lambda: double_click(browser, "#curves .nsewdrag")):
        box = browser.box("#curves .nsewdrag")
        start, end = (box["x"] + share * box["width"] for share in (0.3, 0.6))
        y = box["y"] + box["height"] / 2
        browser.mouse("mousePressed", start, y)
        browser.mouse("mouseMoved", end, y)
        wait_for_looks(browser, 2)  # a drag takes time too
        browser.mouse("mouseReleased", end, y)
        wait_for_looks(browser, 1)
        zoom = shown()
        wait_for_looks(browser, 3)
        assert shown() == zoom and zoom[1] < 0.9 * browser.evaluate("last.now")
        undo()
        wait_until(lambda: shown()[1] == pytest.approx(browser.evaluate("last.now"), abs=0.5))


def test_failed_requests_are_outlived(live, browser):
    def states():
        return set(browser.evaluate("[...nodes.children].map(card => card.dataset.state)"))

    browser.open(live[1])
    wait_until(lambda: states() == {"live"})
    browser.call("Network.setBlockedURLs", urls=["*/state*"])
    try:
        wait_until(lambda: states() == {"unknown"} and "Still trying" in browser.text("#alarm"))
    finally:
        browser.call("Network.setBlockedURLs", urls=[])
    wait_until(lambda: states() == {"live"} and browser.evaluate("alarm.hidden && !adding.hidden"))


def test_enter_adds_a_node_and_a_double_click_adds_one(live, browser):
    run, url = live

    def type_file(name, seed):
        rows = np.random.default_rng(seed).normal(size=(30, 5))
        np.savetxt(run.job.folder / name, rows, delimiter=",", header=HEADER, comments="")
        browser.click("#file")
        browser.call("Input.insertText", text=str(run.job.folder / name))

    browser.open(url)
    wait_until(lambda: browser.evaluate("!file.hidden && !adding.hidden"))
    type_file("<b>.csv", 1)
    browser.press_enter()
    browser.press_enter()
    wait_until(lambda: "<b>.csv" in browser.text("#nodes"))
    type_file("more.csv", 2)
    double_click(browser, "#add")
    run.job.converged([*NODES, "node-3", "node-4"])
    assert sum("/order" in request for request in browser.requests()) == 2


def test_the_page_of_a_run_that_has_ended_shows_no_live_node(live, browser):
    run, url = live
    browser.open(url)
    wait_until(lambda: "live" in browser.text("#census"))
    run.job.end("run", number=signal.SIGINT)
    wait_until(lambda: browser.text("#alarm") == "The job has ended.")
    assert re.fullmatch(r"\d+ ended", browser.text("#census"))
    assert browser.evaluate("[...document.querySelectorAll('button')].every(it => !it.checkVisibility())")
    browser.open("about:blank")
