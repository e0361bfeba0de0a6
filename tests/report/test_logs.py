import re
from pathlib import Path

import pytest

from daeron.results.logs import loss_history, read_events
from daeron_node.errors import InputError
from daeron_node.records.log import EventLog
from tests.report.folders import T0, event, loss, work, write_folder, write_log


def test_a_log_cut_at_any_byte_gives_its_whole_lines(tmp_path):
    events = [event("start", 0, name="é"), loss(1, 1, model=[1.5, 2]), event("exit", 2)]
    path = write_log(tmp_path / "a.jsonl", events)
    content = path.read_bytes()
    for size in range(len(content) + 1):
        path.write_bytes(content[:size])
        assert read_events(path) == events[: content[: size + 1].count(b"\n")]


def test_damaged_lines_are_left_out(tmp_path):
    damaged = [
        b"\0\0\0", b"\xff\xfe", b"[1]", b"[" * 100_000, b'{"event": 1, "time": 1}', b'{"event": "a"}',
        b'{"event": "a", "time": NaN}', b'{"event": "a", "time": "1"}', b'{"event": "a", "time": 1e300}',
    ]  # fmt: skip
    path = tmp_path / "a.jsonl"
    path.write_bytes(b"\n".join([*damaged, b'{"event": "exit", "time": 2}']))
    assert read_events(path) == [{"event": "exit", "time": 2}]


def test_the_older_part_comes_first(tmp_path):
    log = EventLog(tmp_path / "a.jsonl", print, limit=500)
    for number in range(50):
        log.write("loss", {"number": number})
    log.close()
    numbers = [each["number"] for each in read_events(log.path) if each["event"] == "loss"]
    assert len(log.path.read_text().splitlines()) < len(numbers) < 50
    assert numbers == list(range(50 - len(numbers), 50))


def test_a_newer_format_is_refused_by_name(tmp_path):
    path = write_log(tmp_path / "a.jsonl", [{"format": 2, "kind": "start"}])
    with pytest.raises(InputError, match=r"a\.jsonl is in log format 2.*reads format 1"):
        read_events(path)


def test_history_prefers_a_nodes_own_log(tmp_path):
    heard = [loss(1.5, 1, node="a"), loss(2.5, 1, node="b"), event("join", 0, node="b")]
    write_folder(tmp_path, heard, a=work(0, 3, lines=3))
    (tmp_path / "logs/a.jsonl").rename(tmp_path / "logs/a.jsonl.1")
    found = [(line["node"], line["time"] - T0) for line in loss_history(tmp_path)]
    assert found == [("a", 1), ("a", 2), ("b", 2.5), ("a", 3)]


def test_the_manual_names_every_event_and_field_of_a_real_job(lan_job):
    manual = (Path(__file__).parents[2] / "docs/report.md").read_text().partition("## The log format")[2]
    events = [each for log in lan_job.folder.rglob("*.jsonl") for each in read_events(log)]
    used = {word for each in events for word in (each["event"], *each)}
    assert "death" in used and used - set(re.findall(r"`(\w+)`", manual)) == set()
