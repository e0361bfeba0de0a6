"""daeron simulate"""

import argparse

from daeron.cli.console import say, show
from daeron.cli.flags import bounded
from daeron.lab.simulator.auditor import Violation
from daeron.lab.simulator.schedule import Story
from daeron.lab.simulator.visits import VisitStory
from daeron_node.extras import require


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=bounded(int, 0), default=0, metavar="N", help="the schedule to play")
    add("--count", type=bounded(int, 1), default=1, metavar="N", help="play N schedules, from --seed on")
    add("--keep-departed", action="store_true", help="play schedules of sites that visit in turn")


def main(args: argparse.Namespace) -> int:
    require("scipy.optimize", "paper")
    verdicts, story = [], VisitStory if args.keep_departed else Story
    for seed in range(args.seed, args.seed + args.count):
        try:
            verdicts.append(story(seed, show if args.count == 1 else lambda _: None).play())
        except Violation as violation:
            say(f"seed {seed} failed: {violation}")
    show(f"{len(verdicts):,} of {args.count:,} schedules passed")
    if verdicts:
        gaps, faults, checks, folds, seconds, digests = zip(*verdicts, strict=True)
        show(f"{sum(faults):,} faults, {sum(checks):,} checks of a table, {sum(folds):,} folds")
        show(f"worst gap {max(gaps):.1e}; longest time from the last fault to the end {max(seconds):.1f} s")
        if args.count == 1:
            show(f"digest {digests[0]}")
    return int(len(verdicts) < args.count)
