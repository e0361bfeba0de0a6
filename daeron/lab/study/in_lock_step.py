"""One trial in the paper's own model: rounds in lock step, with no network, leader or membership protocol."""

import argparse
import math
import random
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

from daeron.churn.trace import Change, Plan, members_over_time
from daeron.cli.run_plan import RunPlan
from daeron.cli.run_sites import Site
from daeron.lab.gap.judge import Judge
from daeron.lab.gap.measures import Models
from daeron.lab.paper.delays import trace_spread
from daeron.lab.paper.lockstep import LockStep
from daeron.lab.paper.schedule import Active, Round
from daeron.lab.study.recording import Recording
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.membership.topology import neighbours
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import name_order

MAX_ROUNDS = 100_000
_LOOKS = 2000


def check_lock_step(args: argparse.Namespace, settings: Settings) -> None:
    if settings.method not in ("plain", "dgd", "dgd-pairwise"):
        raise InputError("lock-step is for the paper's methods: plain, dgd and dgd-pairwise")
    if args.delay_ms or args.lose or args.slow or args.hubs:
        raise InputError("lock-step has no delay-ms, lose, slow or hubs")
    if not 1 <= _rounds(args) <= MAX_ROUNDS:
        raise InputError(f"in lock step, seconds over step-ms must come to 1 to {MAX_ROUNDS:,} rounds")


def _rounds(args: argparse.Namespace) -> int:
    return round(1000 * float(args.seconds / args.step_ms))


def run_in_lock_step(
    args: argparse.Namespace, plan: RunPlan, sites: Mapping[str, Site], judge: Judge
) -> Recording:
    names, length = sorted(sites, key=name_order), args.step_ms / 1000
    changes = [Change(math.ceil(time / length - 1e-6) * length, *rest) for time, *rest in plan.changes]
    churn = Plan(plan.present, changes)
    schedule = list(_schedule(args, plan.settings, names, churn))
    shards = [sites[name].shard for name in names]
    game = LockStep(shards, plan.settings, schedule, trace_spread(schedule), judge.schema)
    seen: dict[str, list[tuple[float, Floats]]] = defaultdict(list)
    work, steps, stride = [(0.0, 0, 0)], 0, math.ceil(len(schedule) / _LOOKS)
    for at, models in enumerate(game.models()):
        turn, steps = schedule[at], steps + len(models)
        work.append(((at + 1) * length, steps, 8 * game.numbers_sent))
        if turn.donors or at % stride == 0:
            for agent, model in zip(turn.active, models, strict=True):
                seen[names[agent]].append((at * length, model))
    nodes = {name: Models(*map(np.array, zip(*played, strict=True))) for name, played in seen.items()}
    return Recording(churn, Models(np.zeros(0), np.zeros((0, judge.size))), nodes, np.array(work))


def _schedule(args: argparse.Namespace, settings: Settings, names: list[str], churn: Plan) -> Iterator[Round]:
    chance, length = random.Random(f"pairs {args.seed}"), args.step_ms / 1000
    members = {round(time / length): who for time, who in members_over_time(churn)}

    @lru_cache(maxsize=1)
    def links_of(active: Active) -> list[tuple[int, int]]:
        own = tuple(names[agent] for agent in active)
        around = (neighbours(settings.topology, own, at, settings.links) for at in range(len(own)))
        return [(active[at], active[to]) for at, slots in enumerate(around) for to in slots if at < to]

    active: Active = ()
    for at in range(_rounds(args)):
        donors = {}
        if at in members:
            before, active = active, tuple(agent for agent, name in enumerate(names) if name in members[at])
            if not (staying := sorted(set(before) & set(active))) and (at or not active):
                raise InputError(f"at {at * length:g} s no node stays, and lock-step needs one to copy from")
            donors = {agent: chance.choice(staying) for agent in active if at and agent not in before}
        links = links_of(active)
        yield Round(active, _matching(links, chance) if args.lock_step == "pairs" else links, donors)


def _matching(links: list[tuple[int, int]], chance: random.Random) -> list[tuple[int, int]]:
    """Greedy, in a random order. On a complete graph, every pairing is as likely."""
    pairs, taken = [], set[int]()
    for link in chance.sample(links, len(links)):
        if taken.isdisjoint(link):
            pairs.append(link)
            taken.update(link)
    return pairs
