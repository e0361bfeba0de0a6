"""What a consortium costs, for logistic regression on 8 sites. Needs the `test` extra.

python -m benchmarks.consortium trips     # round trips, from the time that 50 ms links add
python -m benchmarks.consortium open      # beside `daeron run`, on 8 x 200,000 x 50
python -m benchmarks.consortium flower    # time, bytes and error beside Flower's SecAgg+
"""

import argparse
import asyncio
import contextlib
import json
import os
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from benchmarks.compare.contenders.flower import Flower
from benchmarks.compare.environment import PeerEnvironment
from tests.consortium.processes import Study
from tests.support.processes import daeron

SITES = 8
DELAY = 0.05
FIT = ["--target", "y", "--loss", "logistic"]


class Links:
    """A forwarder on loopback, which delays what passes each way, and counts it."""

    def __init__(self, target: str) -> None:
        self.delay, self.bytes = 0.0, 0
        self.target = target.split(":")
        self.loop = asyncio.new_event_loop()
        self.server = self.loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.server.sockets[0].getsockname()[1]}"
        threading.Thread(target=self.loop.run_forever, daemon=True).start()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection(*self.target)
            await asyncio.sleep(2 * self.delay)  # TCP's own handshake
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(2**20):
                self.bytes += len(data)
                self.loop.call_later(self.delay, writer.write, data)
        await asyncio.sleep(self.delay)
        writer.close()


def write_sites(folder: Path, rows: int, features: int, in_units: bool = False) -> dict[str, Path]:
    """With `in_units`, the first feature is like an age in years."""
    chance, files = np.random.default_rng(0), {}
    model = chance.normal(0, 0.2, features)
    for site in range(SITES):
        X = chance.normal(0.1 * site, 1, (rows, features))
        y = (X @ model + chance.logistic(size=rows) > 0).astype(float)
        X[:, 0] = 55 + 12 * X[:, 0] if in_units else X[:, 0]
        files[f"site-{site}"] = folder / f"site-{site}.parquet"
        pd.DataFrame(X).add_prefix("x").assign(y=y).to_parquet(files[f"site-{site}"])
    return files


def make_study(folder: str, files: dict[str, Path]) -> Study:
    return Study(Path(folder), files, {name: {} for name in pd.read_parquet(files["site-0"])})


@contextlib.contextmanager
def standing(files: dict[str, Path]):
    """A consortium whose every link passes one forwarder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(make_study(folder, files)) as study:
        links = Links(study.join)
        for name in files:
            study.site(name, links.address)
        study.hub()
        for name in files:
            study.wait_for_words(name, "is connected")
        yield study.analyst(links.address), links


def timed(work):
    began = time.monotonic()
    result = work()
    return time.monotonic() - began, result


def trips(args: argparse.Namespace, folder: Path) -> None:
    with standing(write_sites(folder, args.rows or 1000, args.features or 10)) as (analyst, links):
        medians = []
        for links.delay in (0.0, DELAY):
            runs = [timed(lambda: analyst.fit(target="y", loss="logistic"))[0] for _ in range(args.repeats)]
            medians.append(statistics.median(runs))
    near, far = medians
    print(f"no delay {near:.3f} s; {1000 * DELAY:.0f} ms each way {far:.3f} s")
    print(f"round trips of a link: {(far - near) / (2 * DELAY):.1f} added, {far / (2 * DELAY):.1f} in all")


def beside_open(args: argparse.Namespace, folder: Path) -> None:
    files = write_sites(folder, args.rows or 200_000, args.features or 50)

    def finished(*words: object) -> None:
        done = daeron(*words, *FIT, timeout=600)
        assert done.returncode == 0, done.stderr

    def one_round() -> tuple[float, float, float]:
        with tempfile.TemporaryDirectory() as out, contextlib.closing(make_study(out, files)) as study:
            open_job = timed(lambda: finished("run", *files.values(), "--out", study.folder / "open"))[0]

            def ask() -> None:
                finished("ask", "fit", *study.flags("statistics"), "--out", study.out)

            def start_and_ask() -> None:
                study.hub()
                for name in files:
                    study.site(name)
                ask()

            return open_job, timed(start_and_ask)[0], timed(ask)[0]

    rounds = [one_round() for _ in range(1 + args.repeats)][1:]
    open_job, cold, warm = map(statistics.median, zip(*rounds, strict=True))
    print(f"daeron run, from launch to exit:  {open_job:7.2f} s")
    print(f"consortium, starting every party: {cold:7.2f} s {cold / open_job:5.2f} times")
    print(f"consortium, with standing sites:  {warm:7.2f} s {warm / open_job:5.2f} times")


def beside_flower(args: argparse.Namespace, folder: Path) -> None:
    python = PeerEnvironment(args.peer_python).python
    print(f"{'features':10}{'tool':8}{'seconds':>9}{'MB':>7}{'error, in standard errors':>27}")
    for in_units in (False, True):
        files = write_sites(folder, args.rows or 10_000, args.features or 50, in_units)
        frames = [pd.read_parquet(path) for path in files.values()]
        pooled = pd.concat(frames)
        exact = sm.Logit(pooled.y, sm.add_constant(pooled.drop(columns="y"))).fit(disp=False, tol=1e-13)
        with standing(files) as (analyst, links):
            before = links.bytes
            seconds, model = timed(lambda: analyst.fit(target="y", loss="logistic"))
            ours = {
                "seconds": seconds,
                "bytes": links.bytes - before,
                "model": [model.intercept, *model.coef],
            }
        for at, frame in enumerate(frames):
            np.save(folder / f"{at}.npy", frame.to_numpy())
        command = [
            python,
            "-m",
            "benchmarks.peers.secagg_fit",
            *(folder / f"{at}.npy" for at in range(SITES)),
        ]
        environment = os.environ | dict(Flower.variables) | {"OPENBLAS_NUM_THREADS": "1"}
        theirs = json.loads(
            subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
        )
        for tool, run in (("daeron", ours), ("flower", theirs)):
            error = np.abs((run["model"] - exact.params) / exact.bse).max()
            kind = "one age" if in_units else "standard"
            print(f"{kind:10}{tool:8}{run['seconds']:9.2f}{run['bytes'] / 1e6:7.2f}{error:27.1e}", flush=True)


def main() -> None:
    parts = {"trips": trips, "open": beside_open, "flower": beside_flower}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rows", type=int, help="at each site")
    parser.add_argument("--features", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer-python", type=Path, help="one that has Flower (default: the peers' own)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parts[args.part](args, Path(folder))


if __name__ == "__main__":
    main()
