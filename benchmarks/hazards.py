"""Generated problems that mix the hazards of ordinary tables, judged by independent solvers.

    python -m benchmarks.hazards --count 1000

It fails if a proven gap is under the true one, a verdict is wrong, over 1% do not end, or 2% are unchecked:
no other solver came near enough to have shown a wrong answer.
"""

import os

from daeron.environment.threads import ONE_THREAD

os.environ.update(ONE_THREAD)

import argparse
import statistics
import sys
from collections import Counter

from daeron_node.node.answering import Series
from daeron_node.records.result import SUCCESSES
from tests.simulator.worlds import solved
from tests.support import hazards


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args, counts, exchanges = parser.parse_args(), Counter(), []
    for seed in range(args.first, args.first + args.count):
        problem = hazards.generate(seed)
        found, world = solved(problem.X, problem.y, problem.parts, seed, seconds=20, **problem.settings)
        exchanges.append(world.running()[0].node.role.group.answering.adders[Series.FINISH].number)
        ruling = hazards.judge(problem, found.best, found.gap, found.proven, found.verdict)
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
            print(f"{words}: excess {ruling.excess:.1e}, gap {found.gap:.1e}: {problem.title}", flush=True)
    print(f"of {args.count}: " + ", ".join(f"{count:d} {name}" for name, count in counts.items()))
    print(f"exchanges: median {statistics.median(exchanges):.0f}, most {max(exchanges)}")
    too_many_open = counts["did not end"] > 0.01 * args.count or counts["unchecked"] >= 0.02 * args.count
    return counts["false proofs"] or counts["wrong answers"] or too_many_open


if __name__ == "__main__":
    sys.exit(int(bool(main())))
