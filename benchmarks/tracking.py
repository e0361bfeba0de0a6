"""How closely model.json follows the optimum of the nodes that are there. Needs the `test` extra.

    python -m benchmarks.tracking              real processes, the median of 3 runs
    python -m benchmarks.tracking --simulated  also the nodes' own iterates, beside the plain method's
    python -m benchmarks.tracking --crowd      256 simulated nodes, of which 1% change each second
    python -m benchmarks.tracking --newcomers  the share of restarted processes that log a step

The ratio is the mean true gap over that of a model that stays at the optimum of all 16 nodes. Stale is the
longest time from a change to the next new model, after the first.
"""

import os

from daeron.environment.threads import ONE_THREAD

os.environ.update(ONE_THREAD)

import argparse
import functools
import json
import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from daeron.lab.simulator.world import World
from daeron.local.cluster import LocalCluster
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.faults import Faults
from daeron_node.shards.synthetic import paper_shard
from tests.simulator.worlds import shard_of
from tests.support import reference
from tests.support.processes import daeron, wait_until
from tests.support.tracking import (
    NODES,
    SCENARIOS,
    STALE,
    Judge,
    Publications,
    Tracked,
    changes,
    longest_stale,
    paper_shards,
    simulate,
    stepped_in_time,
)

PLAIN = {"method": "plain", "tol": 0, "max_rounds": 0}


def tables():
    yield "the paper's data", Judge(paper_shards())
    wine = pd.read_csv(reference.PUBLIC_DATA / "winequality-red.csv", sep=";")
    parts = np.array_split(wine.sort_values("alcohol", kind="stable").to_numpy(float), NODES)
    yield "wine by alcohol", Judge([shard_of(part[:, :-1], part[:, -1], Settings()) for part in parts])


def on_processes(judge, scenario, seconds, seed):
    shards = {f"node-{node}": shard for node, shard in enumerate(judge.shards)}
    with (
        tempfile.TemporaryDirectory() as out,
        LocalCluster(Settings(min_nodes=NODES), Path(out), print, shards) as cluster,
    ):
        for name in shards:
            cluster.start_node(name, name, Faults(delay=scenario.delay))
        wait_until(lambda: cluster.is_settled(cluster.overview(0.5)))
        actions = (cluster.freeze, cluster.thaw) if scenario.freezes else (cluster.kill, cluster.restart)
        due, made, looks, began = list(changes(scenario.rate, seconds, seed)), [], [], time.monotonic()
        while (now := time.monotonic() - began) < seconds:
            if due and now >= due[0][0]:
                _, node, comes = due.pop(0)
                made.append((now, node, comes))
                actions[comes](f"node-{node}")
            looks.append((time.monotonic() - began, Path(out, "model.json").read_text()))
            time.sleep(0.01)
        cluster.raise_failure()
    records = [(now, json.loads(text)) for now, text in looks]
    models = [(now, [np.array([record["intercept"], *record["coef"].values()])]) for now, record in records]
    pairs = zip(models[1:], models, strict=False)
    published = [now for (now, new), (_, old) in pairs if not np.array_equal(new, old)]
    return Tracked(judge.ratio(made, models), longest_stale(made, published, seconds))


def simulated(judge, scenario, seconds, seed, **method):
    """The plain method starts from zero, so it gets time to settle before the churn."""
    return simulate(judge, scenario, seconds, seed, step_time=2e-3, calm=5.0, **method)


def best_plain_step(judge, scenario, seconds):
    """Walks in factors of 3, until both neighbours are worse."""

    @functools.cache
    def ratio(power):
        return simulated(judge, scenario, seconds, 0, step=0.01 * 3.0**power, **PLAIN).iterates

    power = 0
    while (best := min(power, power - 1, power + 1, key=ratio)) != power:
        power = best
    return 0.01 * 3.0**power


def crowd(seconds, nodes=256):
    world, chance = World(Settings(min_nodes=nodes), 0, Publications(), wire=False), random.Random(0)
    world.start_coordinator(grace=0)
    for node in range(nodes):
        world.add(f"node-{node}", paper_shard(node, 0), 2e-3)
    assert world.run(30, lambda: world.stored.snapshot is not None)
    began = world.now
    while world.now < began + seconds:
        world.run(chance.expovariate(nodes / 100))
        if len(world.running()) < nodes:
            world.add(f"node-{len(world.hosts)}", paper_shard(len(world.hosts), 0), 2e-3)
        else:
            world.kill(chance.choice(world.running()).name)
    age = np.diff([*world.observer.times, world.now]).max()
    print(f"{nodes} nodes for {seconds:g} s: the model was at most {age:.2f} s old (aim 3)")
    return age > 3


def newcomers():
    with tempfile.TemporaryDirectory() as out:
        daeron("run", "--kill-every", 0.2, "--seconds", 30, "--out", out, timeout=120)
        stepped = stepped_in_time(Path(out))
    print(
        f"{sum(stepped)} of the {len(stepped)} processes that were joined for 0.5 s logged a step (aim 95%)"
    )
    return np.mean(stepped) < 0.95


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--runs", type=int, default=3)
    for flag in ("--simulated", "--crowd", "--newcomers"):
        parser.add_argument(flag, action="store_true")
    args, missed = parser.parse_args(), False
    if args.crowd or args.newcomers:
        return crowd(args.seconds) if args.crowd else newcomers()

    def median(play, judge, scenario, **method):
        runs = [play(judge, scenario, args.seconds, seed, **method) for seed in range(args.runs)]
        return Tracked(*np.median(runs, axis=0))

    for table, (title, judge) in enumerate(tables()):
        for scenario in SCENARIOS:
            found = median(simulated if args.simulated else on_processes, judge, scenario)
            line = f"{title:17} {scenario.title:19} ratio {found.ratio:.2f} (aim {scenario.ratios[table]})"
            line += f"  stale {found.stale:.2f} s (aim {STALE})"
            missed |= found.ratio > scenario.ratios[table] or found.stale > STALE
            if args.simulated:
                step = best_plain_step(judge, scenario, args.seconds)
                plain = median(simulated, judge, scenario, step=step, **PLAIN).iterates
                line += f"  iterates {found.iterates:.2f}, plain {plain:.2f} at --step {step:.2g}"
                missed |= found.iterates > plain
            print(line, flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(int(main()))
