"""The command line that every peer's program takes."""

import argparse
from pathlib import Path

from benchmarks.peers.schedule import Schedule


def shard_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("shards", nargs="+", type=Path, help="one .npz file with X and y for each worker")
    parser.add_argument("--out", type=Path, required=True, help="folder for the records")
    return parser


def fit_parser(description: str | None) -> argparse.ArgumentParser:
    parser = shard_parser(description)
    parser.add_argument("--rounds", type=int, required=True)
    parser.add_argument("--schedule", type=_schedule, required=True, metavar="STEP,DECAY,POWER,MOMENTUM")
    parser.add_argument("--memory", action="store_true", help="record each worker's memory at the end")
    return parser


def _schedule(text: str) -> Schedule:
    return Schedule(*map(float, text.split(",")))
