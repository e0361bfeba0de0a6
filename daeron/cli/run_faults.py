"""The flags of `daeron run` for faults on demand, and the churn that they ask for."""

import argparse
from collections.abc import Callable, Iterable

from daeron.churn.models import MODELS, plan_churn, random_kills
from daeron.churn.trace import STATE_AFTER, Change, of_nodes
from daeron.cli.flags import add_link_fault_flags, bounded
from daeron_node.errors import InputError


def add_fault_flags(parser: argparse.ArgumentParser) -> None:
    faults = parser.add_argument_group("faults on demand")
    add = faults.add_argument
    add(
        "--kills",
        type=bounded(int, 0, 10**6),
        metavar="N",
        help="kill N times at random, and restart each victim",
    )
    add(
        "--kill-every",
        type=bounded(float, 0.01),
        metavar="S",
        help="the mean time between kills (default: 0.5)",
    )
    add("--down-for", type=bounded(float, 0), default=1.0, metavar="S", help="until the restart (default: 1)")
    add(
        "--churn",
        default="",
        metavar="FILE",
        help=f"play a CSV of time,node,event, or a model: {', '.join(MODELS)}, as in poisson:rate=2,stay=3",
    )
    add_link_fault_flags(faults)
    add("--slow", type=bounded(int, 0), default=0, metavar="N", help="make the last N nodes slow")
    add(
        "--slowdown",
        type=bounded(float, 1, 1000),
        default=5.0,
        metavar="X",
        help="X times slower (default: 5)",
    )


def churn_from(
    args: argparse.Namespace, names: list[str], may_add: Callable[[str], bool], busy_share: float
) -> tuple[list[str], Iterable[Change]]:
    """The nodes that the job begins with, and the changes to make."""
    every, kills = args.kill_every or 0.5, args.kills
    if args.churn:
        if kills or args.kill_every is not None:
            raise InputError("--churn takes the place of --kills and --kill-every; give one of them")
        plan = plan_churn(args.churn, names, args.seconds, args.seed, may_add, busy_share)
        last = dict.fromkeys(plan.present, "up") | {
            node: STATE_AFTER[event] for _, node, event in of_nodes(plan.changes)
        }
        if "up" not in last.values() and args.seconds is None and not args.dashboard:
            raise InputError(f"{args.churn} ends with no node running, so the run needs --seconds")
        return plan
    if kills is None and args.kill_every is not None:
        kills = 5 if args.seconds is None else int(max(busy_share * args.seconds - args.down_for, 0) / every)
    return names, random_kills(names, kills or 0, every, args.down_for, args.seed)
