"""How closely agents follow a source that moves 5 units a second, and what a push costs. Needs `test`.

    python -m benchmarks.agents                # six real processes, which push every 10 ms
    python -m benchmarks.agents --simulated    # untuned against the best fixed step
    python -m benchmarks.agents --picture docs/images/fleet.png

An error is the distance of an agent's `x` from the source, after the first seconds. The agent that is killed
or frozen is the first, which leads.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import daeron
from tests.support import chase
from tests.support.processes import Job, free_port, wait_until

STEPS = (0.25, 0.5, 1.0, 1.4, 2.0, 2.8)
FAULTS = {"none": 0, "kill": signal.SIGKILL, "freeze": signal.SIGSTOP}


def be_agent(join, number, scale, by_distance):
    """Reads the source's first moment and its last, and prints each error."""
    with daeron.Agent(join, name=chase.NAMES[number], start=np.zeros(2)) as agent:
        print(flush=True)
        began, seconds = map(float, input().split())
        errors = []
        while (now := time.time() - began) < seconds:
            if by_distance:
                agent.link(chase.in_range(number, now))
            x = agent.x
            agent.push(scale * chase.gradient(number, x, now))
            if now > chase.WARM_UP:
                errors.append(np.linalg.norm(x - chase.source(now)))
            time.sleep(0.01 - now % 0.01)
        print(*errors)


def on_processes(seconds, scale=1.0, fault="none", by_distance=False, step=0.0):
    with tempfile.TemporaryDirectory() as folder:
        job, agents = Job(folder), []
        try:
            job.coordinator("--loss", "external", "--step", step)
            for number in range(len(chase.NAMES)):
                code = f"from benchmarks.agents import *; be_agent{job.join, number, scale, by_distance}"
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
                agents.append(subprocess.Popen([sys.executable, "-c", code], **pipes))
                job.started.append(agents[-1])
                agents[-1].stdout.readline()
            began = time.time()
            for agent in agents:
                print(began, seconds, file=agent.stdin, flush=True)
            if FAULTS[fault]:
                time.sleep((chase.WARM_UP + seconds) / 2)
                agents.pop(0).send_signal(FAULTS[fault])
            return np.array([float(word) for agent in agents for word in agent.communicate()[0].split()])
        finally:
            job.close()


def simulated(seconds, by_distance, step):
    return chase.errors(chase.simulated_fleet(step=step), seconds, by_distance=by_distance)


def show(title, errors):
    print(
        f"{title:44} mean {errors.mean():.3f}  99% {np.quantile(errors, 0.99):.3f}  worst {errors.max():.3f}"
    )


def against_fixed_steps(title, run):
    untuned, fixed = run(0.0), {step: run(step) for step in STEPS}
    best = min(fixed, key=lambda step: fixed[step].mean() if len(fixed[step]) else np.inf)
    show(f"{title}, untuned", untuned)
    show(f"{title}, the best fixed step, {best}", fixed[best])
    print(f"{'ratio':44} mean {untuned.mean() / fixed[best].mean():.2f}")


def push_cost():
    with tempfile.TemporaryDirectory() as folder:
        job = Job(folder)
        try:
            job.coordinator("--loss", "external")
            wait_until(job.status)
            with daeron.Agent(job.join, name="a", start=np.zeros(20)) as agent:
                costs = []
                for _ in range(20_000):
                    gradient, began = agent.x - 1, time.perf_counter()
                    agent.push(gradient, loss=1.0)
                    costs.append(1e6 * (time.perf_counter() - began))
        finally:
            job.close()
    print(f"push in 20 dimensions: median {np.median(costs):.1f} us, mean {np.mean(costs):.1f} us")


def draw(path):
    """What examples/fleet.py prints."""
    from matplotlib.figure import Figure

    example = Path(__file__).parents[1] / "examples" / "fleet.py"
    output = subprocess.check_output([sys.executable, example, f"127.0.0.1:{free_port()}"], text=True)
    times, *columns = np.loadtxt(output.splitlines()).T
    source, estimate = np.array(columns).reshape(2, 2, -1)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    paths, errors = figure.subplots(1, 2)
    paths.plot(*source, color="0.75", linewidth=5, label="the source")
    paths.plot(*estimate, linewidth=1.2, label="x of rover-1")
    paths.set(aspect="equal", xlabel="east", ylabel="north")
    paths.legend(frameon=False, loc="lower right")
    errors.semilogy(times, np.linalg.norm(source - estimate, axis=0), linewidth=1.2)
    errors.axvline(4, color="0.5", linestyle=":", label="rover-0 leaves")
    errors.set(xlabel="seconds", ylabel="distance from the source")
    errors.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=8.0, help="of each run")
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--picture", metavar="FILE")
    args = parser.parse_args()
    if args.picture:
        draw(args.picture)
    elif args.simulated:
        against_fixed_steps("all linked", lambda step: simulated(args.seconds, False, step))
        against_fixed_steps("links by distance", lambda step: simulated(args.seconds, True, step))
    else:
        push_cost()
        for scale in (1e-3, 1.0, 1e3):
            for fault in FAULTS:
                show(f"scale {scale:g}, fault: {fault}", on_processes(args.seconds, scale, fault))
        against_fixed_steps(
            "links by distance", lambda step: on_processes(args.seconds, 1, "none", True, step)
        )


if __name__ == "__main__":
    main()
