"""Time and peak memory of reading a large file, beside pandas for CSV and pyarrow for Parquet.

    python benchmarks/reading.py [--rows 1000000] [--repeats 3] [--case NAME ...]

Exits with status 1 if a case takes over 3.5 times pandas' time or 1.5 times pyarrow's, or over 12 times as
long as a tenth of the rows, or if a CSV file peaks at over 4 times the array's size.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COLUMNS = 20
DISTINCT_ROWS = 10_000
CASES = (
    "plain",
    "full-precision",
    "decimal-comma",
    "missing-cells",
    "text-column",
    "five-text-columns",
    "quoted",
    "parquet",
    "parquet-text",
)


def write_table(path: Path, case: str, rows: int) -> None:
    import numpy as np

    generator = np.random.default_rng(0)
    if case.startswith("parquet"):
        import pandas

        frame = pandas.DataFrame(generator.standard_normal((rows, COLUMNS))).add_prefix("c")
        if case == "parquet-text":
            frame["c3"] = generator.choice(["north", "south", "east"], rows)
        frame.to_parquet(path)
        return
    spell = repr if case == "full-precision" else "{:.6f}".format
    cells = [list(map(spell, row)) for row in generator.standard_normal((DISTINCT_ROWS, COLUMNS)).tolist()]
    if case == "missing-cells":
        for row, column in np.argwhere(generator.random((DISTINCT_ROWS, COLUMNS)) < 0.005):
            cells[row][column] = ""
    if case == "text-column":
        for row in cells:
            row[3] = ("north", "south", '"east, coast"')[generator.integers(3)]
    if case == "five-text-columns":
        for row in cells:
            row[:10:2] = generator.choice(["Malmö", "Oslo", "São Paulo"], 5)
    if case == "quoted":
        cells = [[f'"{cell}"' for cell in row] for row in cells]
    lines = [",".join(row) + "\n" for row in [[f"c{index}" for index in range(COLUMNS)], *cells]]
    if case == "decimal-comma":
        lines = [line.replace(",", ";").replace(".", ",") for line in lines]
    with path.open("w", encoding="utf-8") as file:
        file.write(lines[0])
        for start in range(0, rows, DISTINCT_ROWS):
            file.writelines(lines[1 : 1 + rows - start])


def peak_bytes() -> int:
    # On Linux, ru_maxrss can carry over the parent's peak.
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def read_once(reader: str, path: str, case: str) -> dict[str, float]:
    """Runs in a process of its own, so that the peak is this reader's, interpreter included."""
    if case.startswith("parquet"):
        import pyarrow.dataset  # which read_table would import on the clock
        import pyarrow.parquet
    if reader == "peer" and case.startswith("parquet"):
        start = time.process_time()
        size = pyarrow.parquet.read_table(path).nbytes
    elif reader == "peer":
        import pandas

        spelling = {"sep": ";", "decimal": ","} if case == "decimal-comma" else {}
        start = time.process_time()
        size = pandas.read_csv(path, **spelling).size * 8
    else:
        from daeron_node.data.options import ReadOptions
        from daeron_node.shards.load import load_shard

        start = time.process_time()
        shard = load_shard(path, ReadOptions(), lambda message: None)
        size = shard.features.nbytes + shard.target.nbytes
    return {"seconds": time.process_time() - start, "peak": peak_bytes(), "size": size}


def measure(reader: str, path: Path, case: str) -> dict[str, float]:
    command = [sys.executable, __file__, "--read", reader, str(path), case]
    return dict(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


def main() -> int:
    parser = argparse.ArgumentParser(description="Time and peak memory of reading a large file.")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="the best time of this many counts")
    parser.add_argument("--case", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--read", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        print(json.dumps(read_once(*arguments.read)))
        return 0
    print("| Case | daeron | pandas or pyarrow | Ratio | Peak memory | Over the array | Ten times the rows |")
    print("|---|---|---|---|---|---|---|")
    met = True
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.csv"), Path(folder, "tenth.csv")
        for case in arguments.case:
            write_table(whole, case, arguments.rows)
            write_table(tenth, case, arguments.rows // 10)
            rounds = [
                (
                    measure("daeron", whole, case),
                    measure("peer", whole, case),
                    measure("daeron", tenth, case),
                )
                for _ in range(arguments.repeats)
            ]
            ours, theirs, small = (min(run["seconds"] for run in runs) for runs in zip(*rounds, strict=True))
            peak = max(runs[0]["peak"] for runs in rounds)
            over = peak / rounds[0][0]["size"]
            print(
                f"| {case} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} "
                f"| {peak / 2**20:.0f} MiB | {over:.2f} | {ours / small:.1f} |",
                flush=True,
            )
            quick = ours <= 1.5 * theirs if case.startswith("parquet") else ours <= 3.5 * theirs and over <= 4
            met = met and quick and ours <= 12 * small
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
