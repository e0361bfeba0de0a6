"""Output folders with made-up logs, for what real runs can't be made to do quickly."""

import csv
import json

from daeron.cli import run_command

T0 = 1_700_000_000.0


def event(kind, seconds, **fields):
    return {"event": kind, "time": T0 + seconds, **fields}


def loss(seconds, steps, **fields):
    usual = {
        "round": steps, "steps": steps, "local_loss": 2 + 1 / steps, "network_loss": 1 + 1 / steps,
        "step": 0.1, "staleness": 3, "disagreement": 0.01, "peers": 2,
        "sent_bytes": 100 * steps, "received_bytes": 90 * steps,
    }  # fmt: skip
    return event("loss", seconds, **usual | fields)


def work(start, end, lines=10, **fields):
    """One process's lines, evenly spread."""
    return [loss(start + (end - start) * line / lines, line, **fields) for line in range(1, lines + 1)]


def write_log(path, events):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(each) + "\n" for each in events))
    return path


def write_folder(folder, coordinator=None, **nodes):
    if coordinator is not None:
        write_log(folder / "coordinator.jsonl", sorted(coordinator, key=lambda each: each["time"]))
    for name, events in nodes.items():
        write_log(folder / "logs" / f"{name}.jsonl", events)
    return folder


def report(*words):
    """In this process, which imports matplotlib only once."""
    return run_command(["report", *map(str, words)])


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
