"""The paper's two experiments: DAERON and DGD on the same data, under the same schedule."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daeron.lab.paper.delays import example_bound, trace_spread
from daeron.lab.paper.lockstep import LockStep
from daeron.lab.paper.measures import Measures, best_in_hindsight, judge_of, lipschitz, measure
from daeron.lab.paper.schedule import AGENTS, PERIOD, open_schedule, static_schedule
from daeron_node.methods.step_rules import plain_rate, theorem_bound
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard

METHODS = ("daeron", "dgd")


class Variant(NamedTuple):
    """The constraint and the average apply to both methods, and the rest to DAERON."""

    step_rule: str = "constant"
    radius: float | None = None  # r0; by default the true distance to the optimum
    memory: str = "table"
    buffer: int | None = None  # by default as long as the delays need
    constraint: str = ""
    average: bool = False


class Result(NamedTuple):
    method: str
    gamma: float
    measures: Measures
    details: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
        return self.measures.summary() | self.details


class Experiment:
    def __init__(self, network: str, rounds: int, seed: int, variant: Variant, horizons: int = 1) -> None:
        """The running loss is worked out at `horizons` rounds, each of which takes one more optimum."""
        self.static, self.variant, self.horizons = network == "static", variant, horizons
        self.shards = [paper_shard(agent, seed) for agent in range(AGENTS)]
        self.judge = judge_of(self.shards, variant.constraint)
        self.schedule = static_schedule(rounds) if self.static else open_schedule(rounds, seed)
        self.actives = [turn.active for turn in self.schedule]
        self.spread = trace_spread(self.schedule)
        self.agent_counts = np.array([len(active) for active in self.actives])
        best = best_in_hindsight(self.judge, self.actives).model
        self.distance = float(np.linalg.norm(best))  # from x1, which is 0

    def settings(self, method: str, gamma: float) -> Settings:
        variant, topology = self.variant, "grid" if self.static else "random"
        shared = Settings(
            intercept=False, constraint=variant.constraint, average=variant.average, topology=topology
        )
        if method == "dgd":
            return shared._replace(method="dgd" if self.static else "dgd-pairwise", step=gamma)
        eta = gamma / (AGENTS if self.static else AGENTS / 2)
        plain = shared._replace(method="plain", step=eta, memory=variant.memory)
        return plain if variant.step_rule == "constant" else self._with_rule(plain)

    def _with_rule(self, plain: Settings) -> Settings:
        rule = self.variant.step_rule
        tau = max(self.spread.longest, 1)
        bound = lipschitz(self.shards)
        radius = self.variant.radius or self.distance or 1.0
        return plain._replace(
            step_rule=rule,
            tau=float(tau),
            horizon=len(self.schedule),
            lipschitz=bound,
            radius=radius,
            agents=math.sqrt((self.agent_counts**2).mean())
            if rule == "theorem"
            else float(self.agent_counts.max()),
            # The paper leaves the extensions' factor open. With this one they end at Theorem 1's step
            # if the number of agents is constant.
            step=radius / bound * math.sqrt(tau / (3 * tau + 1)),
        )

    def in_lock_step(self, method: str, gamma: float) -> Result:
        settings = self.settings(method, gamma)
        settings = settings._replace(buffer=self.variant.buffer or max(self.spread.longest, 1))
        plays = LockStep(self.shards, settings, self.schedule, self.spread).play()
        measures = measure(self.judge, self.actives, plays, self.horizons)
        return Result(method, gamma, measures, self._theory(settings) if method == "daeron" else {})

    def _theory(self, settings: Settings) -> dict[str, Any]:
        spread, agent_counts = self.spread, self.agent_counts
        found: dict[str, Any] = {
            "final_eta": plain_rate(
                settings, len(agent_counts), float(agent_counts @ agent_counts), float(agent_counts.sum())
            ),
            "longest_delay": spread.longest,
            "mean_delay": spread.mean,
            "delay_bound": example_bound(self.schedule, 1 if self.static else PERIOD),
            "lost_subgradients": spread.lost,
        }
        if settings.step_rule != "constant":
            found |= {"lipschitz": settings.lipschitz, "radius": settings.radius, "agents": settings.agents}
        if settings.step_rule == "theorem":
            found["theorem_bound"] = theorem_bound(settings, self.distance, float(agent_counts.mean()))
        return found

    def on_processes(self, method: str, gamma: float, out: Path, warn: Callable[[str], None]) -> Result:
        from daeron.lab.paper.processes import read_recording, run_on_processes

        settings = self.settings(method, gamma)
        settings = settings._replace(buffer=self.variant.buffer or settings.buffer)
        run_on_processes(self.shards, settings, self.schedule, out, warn)
        seen = read_recording(out, AGENTS, len(self.schedule))
        details: dict[str, Any] = {
            "joins": seen.joins,
            "departures": seen.departures,
            "logged_models": len(seen.staleness),
        }
        if method == "daeron":
            details |= {"longest_delay": int(seen.staleness.max()), "mean_delay": seen.staleness.mean()}
        return Result(method, gamma, measure(self.judge, seen.actives, seen.plays, self.horizons), details)
