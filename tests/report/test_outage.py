"""The live page of a job that was started by hand, through its coordinator's death and to its end."""

import re
import signal
from urllib.parse import urlsplit

from tests.processes.helpers import leader_of, start_job
from tests.report.test_live_page import KILL, ask
from tests.support.processes import daeron, wait_until


def test_a_restart_of_the_coordinator_loses_and_invents_nothing(job, browser):
    def states():
        return dict(browser.evaluate("[...nodes.children].map(it => [it.dataset.node, it.dataset.state])"))

    def events():
        return re.findall(r"s: (.*)", browser.text("#events"))[::-1]

    start_job(job, "abcd")
    job.start("page", "dashboard", "--join", job.join)
    job.start("watch", "status", "--join", job.join, "--watch")
    url = wait_until(lambda: re.search("live page: (.*)\n", job.output("page")))[1]
    assert ask(url, "POST", f"/order?{urlsplit(url).query}", KILL)[0] == 404
    browser.open(url)
    wait_until(lambda: states() == dict.fromkeys("abcd", "live"))

    first = leader_of(job.converged("abcd"))
    second, *others = sorted(set("abcd") - {first})
    job.end(first)
    successor = leader_of(job.converged([second, *others]))
    wait_until(lambda: f"{first} died" in events() and f"{successor} became the leader" in events())

    job.end("coordinator")
    wait_until(lambda: set(states().values()) == {"dead", "unknown"})
    job.end(second)
    job.start("coordinator")
    wait_until(lambda: states() == {first: "dead", second: "dead", **dict.fromkeys(others, "live")})
    assert [event for event in events() if "joined" in event] == [f"{name} joined" for name in "abcd"]
    assert [event.split()[0] for event in events() if "died" in event] == [first, second]
    assert events().index("the coordinator fell silent") < events().index("the coordinator answers again")

    wait_until(lambda: others[0] in job.output("watch"))
    assert daeron("stop", "--join", job.join).returncode == 0
    wait_until(lambda: "the job has ended" in job.output("watch"))
    wait_until(lambda: browser.text("#alarm") == "The job has ended.")
    assert set(states().values()) <= {"dead", "left", "ended"}
    job.end("page", number=signal.SIGINT)
    browser.open("about:blank")
