"""What the secret costs: `daeron run` as it is, and with --insecure. Needs the `test` extra.

    python -m benchmarks.encryption

The small job is the paper's problem. The heavy one is logistic regression on 8 files of 200,000 x 50.
Each time runs from launch to exit, and the two ways take turns.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.support.processes import daeron


def write_heavy(folder: Path, rows: int) -> list[str]:
    chance = np.random.default_rng(0)
    model = chance.normal(0, 0.2, 50)
    for site in range(8):
        X = chance.normal(0.1 * site, 1, (rows, len(model)))
        np.savez(folder / f"{site}.npz", X=X, y=(X @ model + chance.logistic(size=rows) > 0).astype(float))
    return [*map(str, sorted(folder.glob("*.npz"))), "--loss", "logistic"]


def seconds_of(words: list[str]) -> float:
    with tempfile.TemporaryDirectory() as out:
        began = time.monotonic()
        done = daeron("run", *words, "--out", out, timeout=600)
        assert done.returncode == 0, done.stderr
        return time.monotonic() - began


def compare(name: str, words: list[str], repeats: int) -> None:
    seconds_of(words)  # warms the caches, and makes the secret
    pairs = [(seconds_of([*words, "--insecure"]), seconds_of(words)) for _ in range(repeats)]
    plain, encrypted = map(statistics.median, zip(*pairs, strict=True))
    print(f"{name:6}{plain:10.3f}{encrypted:11.3f}{encrypted / plain:7.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--repeats", type=int, default=5, help="of the heavy job; the small gets 3 times as many"
    )
    parser.add_argument("--rows", type=int, default=200_000, help="in each heavy file")
    args = parser.parse_args()
    print(f"{'job':6}{'plain, s':>10}{'secret, s':>11}{'ratio':>7}")
    compare("small", [], 3 * args.repeats)
    with tempfile.TemporaryDirectory() as folder:
        compare("heavy", write_heavy(Path(folder), args.rows), args.repeats)


if __name__ == "__main__":
    main()
