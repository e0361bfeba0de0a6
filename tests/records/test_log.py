import errno
import json
import math
import os
from pathlib import Path

import pytest

from daeron_node.records.files import hold_lock
from daeron_node.records.log import EventLog, older_part


def numbers(path):
    return [json.loads(line)["number"] for line in path.read_text().splitlines()]


def test_a_log_keeps_its_newest_lines_within_its_bound(tmp_path):
    log = EventLog(tmp_path / "a.jsonl", pytest.fail, limit=1000)
    for number in range(500):
        log.write("loss", {"number": number})
    kept = numbers(older_part(log.path)) + numbers(log.path)
    assert len(kept) > 10 and kept == list(range(500 - len(kept), 500))
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 2200


def test_events_outlast_rotations_and_a_full_disk(tmp_path, monkeypatch):
    log = EventLog(tmp_path / "a.jsonl", print, limit=4000)
    for number in range(1000):
        with monkeypatch.context() as patch:
            if 400 < number < 700:
                patch.setattr(os, "write", lambda *_: 0)
            log.write("loss" if number % 100 else "death", {"number": number})
    lines = [
        json.loads(line)
        for path in (older_part(log.path), log.path)
        for line in path.read_text().splitlines()
    ]
    assert [line["number"] for line in lines if line["event"] == "death"] == list(range(0, 1000, 100))
    assert len(lines) < 200 and [line["event"] for line in lines].count("rotated") == 1


def test_a_line_that_was_cut_off_does_not_spoil_the_next(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"event": "lo')
    EventLog(tmp_path / "a.jsonl", pytest.fail).write("start", {})
    assert json.loads((tmp_path / "a.jsonl").read_text().splitlines()[1])["event"] == "start"


def test_numbers_that_json_lacks_become_null(tmp_path):
    log = EventLog(tmp_path / "a.jsonl", pytest.fail)
    log.write("loss", {"number": [math.inf, math.nan, 0.1]})
    assert numbers(log.path) == [[None, None, 0.1]]


def test_a_disk_that_fills_leaves_whole_lines_and_one_warning(tmp_path, monkeypatch):
    warnings, real = [], os.write
    log = EventLog(tmp_path / "a.jsonl", warnings.append)
    for number in range(6):
        with monkeypatch.context() as patch:
            if number % 2:
                patch.setattr(os, "write", lambda descriptor, data: real(descriptor, data[:5]))
            log.write("loss", {"number": number})
    assert numbers(log.path) == [0, 2, 4] and len(warnings) == 1


def test_a_disk_too_full_for_the_folder_stops_nothing(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    warnings = []
    with monkeypatch.context() as patch:
        patch.setattr(Path, "mkdir", full)
        hold_lock(tmp_path / "state" / "a.lock", "taken")
        log = EventLog(tmp_path / "logs" / "a.jsonl", warnings.append)
        log.write("loss", {"number": 0})
    log.write("loss", {"number": 1})
    assert numbers(log.path) == [1] and len(warnings) == 1
