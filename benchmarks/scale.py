"""python -m benchmarks.scale processes|simulated|idle: many nodes, and rest."""

import os

from daeron.environment.threads import ONE_THREAD

os.environ.update(ONE_THREAD)

import argparse
import json
import random
import resource
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.peers.memory import memory_of
from daeron.lab.simulator.schedule import true_gap
from daeron.results.logs import read_events
from daeron_node.shards.synthetic import paper_shard
from tests.support import reference
from tests.support.crowds import MeteredCrowd
from tests.support.processes import Job, daeron, wait_until, write_csv

AIM = 1e-3


def first_within_aim(out: Path, X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """When the coordinator first held a model within the aim, and the gap of its last."""
    least = reference.optimum(X, y)
    models = [line for line in read_events(out / "coordinator.jsonl") if line["event"] == "model"]
    gaps = [reference.objective(X, y, line["model"]) / least - 1 for line in models]
    return next(line["time"] for line, gap in zip(models, gaps, strict=True) if gap < AIM), gaps[-1]


def processes(folder: Path, _: argparse.Namespace) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
    for count in (64, 200):
        out, launched = folder / str(count), time.time()
        done = daeron("run", "--nodes", count, "--out", out, timeout=600)
        seconds = time.time() - launched
        shards = [paper_shard(agent, 0) for agent in range(count)]
        X, y = np.vstack([shard.features for shard in shards]), np.hstack([shard.target for shard in shards])
        reached, gap = first_within_aim(out, X, y)
        print(
            f"{count} processes: {reached - launched:.2f} s from launch to a gap of 1e-3; "
            f"exit {done.returncode} after {seconds:.2f} s with a gap of {gap:.1e}"
        )


def simulate_churn(count: int) -> dict[str, float]:
    """Each node has 20 rows of 2 features. Three times in the midst of the fit,
    2% of the nodes die and as many new ones join."""
    world, chance = MeteredCrowd(count), random.Random(0)
    world.meter = True
    for _ in range(3):
        world.run(0.3)
        for host in chance.sample(world.running(), max(count // 50, 1)):
            world.kill(host.name)
            world.add_one()
    if not world.run(120, world.is_settled):
        raise SystemExit(f"{count} nodes did not converge")
    hosts = world.running()
    return {
        "nodes": count,
        "gap": true_gap(world),
        "kB that the leader receives in the finish": world.received_in_finish / 1e3,
        "MB sent by each node": statistics.mean(host.sent_bytes for host in hosts) / 1e6,
        "kB of state in each node": statistics.mean(state_bytes(host.node) for host in hosts) / 1e3,
    }


def state_bytes(node) -> int:
    """The arrays that grow with the network, and the view as it is sent."""
    from daeron_node.protocol.codec import pack

    memory, group = node.learner.method.memory, node.role.group
    arrays = [
        memory.entries,
        memory.rounds,
        group.detector.beats,
        group.detector.heard_at,
        group.detector.allowed,
    ]
    arrays += [peer.held for peer in group.gossiper.peers.values() if peer.held is not None]
    return sum(array.nbytes for array in arrays) + len(pack(node.learner.view))


def simulated(_: Path, args: argparse.Namespace) -> None:
    results = []
    for count in args.nodes:
        results.append(simulate_churn(count))
        print(json.dumps(results[-1]), flush=True)
    if args.plot:
        from matplotlib.figure import Figure

        figure = Figure((9, 2.8), layout="constrained")
        for axes, measure in zip(figure.subplots(1, 3), list(results[0])[2:], strict=True):
            axes.plot(args.nodes, [result[measure] for result in results], "o-")
            axes.set(xscale="log", xlabel="nodes", title=measure)
            axes.set(ylim=(0, None)) if "leader" in measure else axes.set(yscale="log")
            axes.set_xticks(args.nodes, map(str, args.nodes))
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
        figure.savefig(args.plot, dpi=90)


def cpu_seconds(pid: int) -> float:
    return (
        sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def idle(folder: Path, _: argparse.Namespace) -> None:
    files = [write_csv(folder / f"{agent}.csv", *paper_shard(agent, 0)[:2]) for agent in range(9)]
    job, seconds = Job(folder), 10
    try:
        job.coordinator("--min-nodes", 8)
        nodes = {path.stem: job.node(path.stem, path) for path in files[:8]}
        job.converged(nodes)
        time.sleep(2)
        before = {name: cpu_seconds(process.pid) for name, process in job.processes.items()}
        time.sleep(seconds)
        shares = {
            name: (cpu_seconds(job.processes[name].pid) - used) / seconds for name, used in before.items()
        }
        memory = max(memory_of(node.pid).rss_mib for node in nodes.values())
        launched = time.time()
        job.node("8", files[8])
        line = wait_until(lambda: [line for line in job.log("0", "loss") if line["time"] > launched])[0]
        print(
            f"at rest the busiest node uses {100 * max(shares[name] for name in nodes):.2f}% of a core and "
            f"{memory:.0f} MiB, and the coordinator {100 * shares['coordinator']:.2f}%; "
            f"a resting node steps again {line['time'] - launched:.2f} s after a newcomer's launch"
        )
    finally:
        job.close()


def main() -> None:
    trials = {trial.__name__: trial for trial in (processes, simulated, idle)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=trials)
    parser.add_argument("--nodes", type=int, nargs="+", default=[64, 256, 1024, 4096], help="for `simulated`")
    parser.add_argument("--plot", type=Path, help="a PNG file, for `simulated`")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trials[args.trial](Path(folder), args)


if __name__ == "__main__":
    main()
