import json
import os
import pty
import select
import signal
import subprocess
import termios

import pytest

from daeron.cli import run_command
from daeron.cli.status_screen import Screen, describe, sparkline
from daeron_node.protocol.messages import NodeView, Overview
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity
from daeron_node.runtime.addresses import Address
from tests.support.processes import DAERON, wait_until


def crowd(size, dead=(), trouble=""):
    views = [
        NodeView(
            Identity(f"node-{number}", 1, number + 1, "10.0.0.1:4000"), "dead" if number in dead else "live",
            "member", 1234, 200, 5000, 5000, True, 1.5, trouble if number in dead else "",
        )
        for number in range(size)
    ]  # fmt: skip
    return Overview(Settings(), tuple(views), None, False, tuple(1 + 1 / look for look in range(1, 41)))


def screen(overview, *size, **options):
    return describe(overview, Address("10.0.0.9", 1), Screen(*size, **options))


@pytest.mark.parametrize("size", [3, 64, 256])
def test_every_terminal_is_fitted_and_a_dead_node_stays_in_view(size):
    overview = crowd(size, dead=[size - 1], trouble="no answer \x1b[2J from anyone")
    for width in (10, 30, 39, 79, 200):
        for height in (1, 5, 15, 23, 300):
            lines = screen(overview, width, height)
            assert len(lines) <= height and max(map(len, lines)) <= width and "\x1b" not in "".join(lines)
            if width >= 30 and height >= 15:
                assert f"node-{size - 1} dead" in " ".join(" ".join(lines).split())
                assert any(line.startswith("trend") for line in lines)


def test_64_nodes_all_show_in_80_by_24():
    words = " ".join(screen(crowd(64), 79, 23)).split()
    assert all(words[words.index(f"node-{number}") + 1] == "live" for number in range(64))


def test_the_trend_falls_and_has_a_form_in_ascii():
    assert sparkline((9.0, 2.0, 1.1, 1.0)) == "█▆▄▁" and sparkline((1.0, 1.0)) == "▁▁"
    assert "".join(screen(crowd(2), unicode=False)).isascii()


def test_status_of_a_real_job(lan_job, capsys):
    assert run_command(["status", "--join", lan_job.join]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("converged: loss") and "nodes: 2 live, 1 left" in lines
    assert [line.split()[:2] for line in lines[-3:]] == [["a", "live"], ["b", "live"], ["c", "left"]]
    assert run_command(["status", "--join", lan_job.join, "--json"]) == 0
    assert [node["state"] for node in json.loads(capsys.readouterr().out)["nodes"]] == [
        "live",
        "live",
        "left",
    ]


def test_watch_outlives_the_coordinator(job):
    job.coordinator("--min-nodes", 2)
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 200))
    watch = subprocess.Popen(
        [*DAERON, "status", "--join", job.join, "--watch"],
        stdout=theirs,
        env={name: value for name, value in os.environ.items() if name not in ("COLUMNS", "LINES")},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    )
    job.started.append(watch)
    written = bytearray()

    def last_look():
        while select.select([ours], [], [], 0)[0]:
            written.extend(os.read(ours, 65536))
        return written.decode(errors="replace").rpartition("\x1b[J")[0].rpartition("\x1b[H")[2]

    try:
        wait_until(lambda: "0 of 2 have joined" in last_look())
        job.end("coordinator")
        wait_until(lambda: "no coordinator answers" in last_look())
        assert "0 of 2 have joined" in last_look() and " s old" in last_look()
        job.start("coordinator")
        wait_until(lambda: "no coordinator answers" not in last_look())
        watch.send_signal(signal.SIGINT)
        assert watch.wait(30) == 0
    finally:
        os.close(ours)
        os.close(theirs)
