"""Generated problems that mix the hazards of ordinary tables, judged by independent solvers.

    python -m benchmarks.hazards --count 1000
    python -m benchmarks.hazards --count 1000 --through process
    python -m benchmarks.hazards --count 200 --through custom
    python -m benchmarks.hazards --count 200 --through visits
    python -m benchmarks.hazards --count 200 --through coupled

It fails if a proven gap is under the true one, a verdict is wrong, over 1% do not end, or 2% are unchecked:
no other solver came near enough to have shown a wrong answer.

`process` runs the finish with no nodes, as `fit` does on arrays.
`custom` writes each loss as a user's class, with no penalty. `visits` has the sites visit in turn under
--keep-departed, until there is a verdict or for 16 laps; its answers need only be within their proven gap.
Both leave out the multinomial loss and tables with more columns than rows, and up to 10% may not end.
`coupled` has the Cox and negative binomial losses, on up to 1,000 rows in this process.
"""

import os

from daeron.environment.threads import ONE_THREAD

os.environ.update(ONE_THREAD)

import argparse
import statistics
import sys
from collections import Counter

from daeron_node.node.answering import Series
from daeron_node.protocol.settings import Settings
from daeron_node.records.result import SUCCESSES
from tests.programs.sites import finish
from tests.simulator.worlds import shard_of, solved
from tests.support import coupled, custom, hazards, visits


def through_nodes(seed):
    """The problem, the fit, and what it took."""
    problem = hazards.generate(seed)
    found, world = solved(problem.X, problem.y, problem.parts, seed, seconds=20, **problem.settings)
    return problem, found, world.running()[0].node.role.group.answering.adders[Series.FINISH].number


def through_process(seed):
    problem = hazards.generate(seed)
    run = finish([(problem.X[rows], problem.y[rows]) for rows in problem.parts], **problem.settings)[2]
    return problem, run.result, run.exchanges


def narrow_problem(seed):
    problems = (hazards.generate(seed + 80_000 * skip, hazards.LOSSES[:8]) for skip in range(100))
    return next(problem for problem in problems if problem.X.shape[0] > problem.X.shape[1])


def through_custom(seed):
    return custom.fit_hazard(narrow_problem(seed), max_rounds=20_000)


def through_visits(seed):
    problem = narrow_problem(seed)
    settings = Settings(keep_departed=True, **problem.settings)
    shards = [shard_of(problem.X[rows], problem.y[rows], settings) for rows in problem.parts]
    return problem, *visits.first_verdict(shards, settings, 16)


def through_coupled(seed):
    problem = coupled.generate(seed)
    run = finish(problem.sites, **problem.settings)[2]
    return problem, run.result, run.exchanges


WAYS = {
    "nodes": through_nodes,
    "process": through_process,
    "coupled": through_coupled,
    "custom": through_custom,
    "visits": through_visits,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--through", choices=WAYS, default="nodes")
    args, counts, exchanges = parser.parse_args(), Counter(), []
    for seed in range(args.first, args.first + args.count):
        problem, found, effort = WAYS[args.through](seed)
        exchanges.append(effort)
        is_bounded = found.proven or (args.through == "custom" and found.verdict == "converged")
        if args.through == "coupled":
            ruling = coupled.judge(problem, found)
        else:
            ruling = hazards.judge(problem, found.best, found.gap or 0.0, is_bounded, found.verdict)
        if args.through in hazards.LOOSEST and found.verdict != "separable":
            ruling = ruling._replace(wrong=not ruling.excess <= hazards.LOOSEST[args.through])
        flaws = {
            "did not end": found.verdict not in SUCCESSES,
            "false proofs": ruling.false_proof,
            "wrong answers": found.verdict in SUCCESSES and ruling.wrong,
            "unchecked": not ruling.judged,
        }
        counts["passed"] += not any(flaws.values())
        counts.update(flaws | {"proven": found.proven, "separable": found.verdict == "separable"})
        if any(flaws.values()):
            words = ", ".join(name for name, has in flaws.items() if has)
            print(f"{words}: excess {ruling.excess:.1e}, gap {found.gap}: {problem.title}", flush=True)
    print(f"of {args.count}: " + ", ".join(f"{count:d} {name}" for name, count in counts.items()))
    unit = "laps" if args.through == "visits" else "exchanges"
    print(f"{unit}: median {statistics.median(exchanges):.0f}, most {max(exchanges)}")
    may_stay_open = 0.1 if args.through in hazards.LOOSEST else 0.01
    too_many_open = (
        counts["did not end"] > may_stay_open * args.count or counts["unchecked"] >= 0.02 * args.count
    )
    return counts["false proofs"] or counts["wrong answers"] or too_many_open


if __name__ == "__main__":
    sys.exit(int(bool(main())))
