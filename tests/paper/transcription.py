"""The paper's algorithms and measures as printed, over explicit sets. No learner or memory is used."""

import random
from itertools import combinations

import numpy as np

from daeron.lab.paper.delays import trace_spread
from daeron.lab.paper.lockstep import LockStep
from daeron.lab.paper.schedule import Round
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard


def small_shards(agents, seed, dimension=3):
    return [paper_shard(agent, seed, samples=15, dimension=dimension) for agent in range(agents)]


def random_schedule(seed, agents, rounds):
    """Links that change every round, agents that fall silent for a while, and churn."""
    chance = random.Random(seed)
    density, churn = chance.uniform(0.1, 0.8), chance.choice([0, 0.02, 0.15])
    active, silent_until, schedule = set(range(agents // 2 + 1)), [0] * agents, []
    for t in range(1, rounds + 1):
        flipped = {agent for agent in range(agents) if t > 1 and chance.random() < churn}
        flipped -= {chance.choice(sorted(active))}
        donors = {agent: chance.choice(sorted(active - flipped)) for agent in sorted(flipped - active)}
        active = active ^ flipped
        if chance.random() < 0.1:
            silent_until[chance.randrange(agents)] = t + chance.randrange(6)
        talking = sorted(agent for agent in active if silent_until[agent] < t)
        links = [pair for pair in combinations(talking, 2) if chance.random() < density]
        schedule.append(Round(tuple(sorted(active)), links, donors))
    return schedule


def core(shards, schedule, method="plain", **settings):
    """The models that the nodes' own code plays: for each round, a row for each active agent."""
    settings = Settings(method=method, intercept=False, **settings)
    return [models for _, models in LockStep(shards, settings, schedule, trace_spread(schedule)).play()]


def assert_same(ours, theirs):
    np.testing.assert_allclose(np.vstack(ours), np.vstack(theirs), rtol=0, atol=1e-10)


def loss(shard, x):
    return np.abs(shard.features @ x - shard.target).mean()


def subgradient(shard, x):
    return np.sign(shard.features @ x - shard.target) @ shard.features / len(shard.target)


def onto_simplex(y, total=2.0):
    low, high = y.min() - total, y.max()
    for _ in range(80):
        cut = (low + high) / 2
        low, high = (cut, high) if np.maximum(y - cut, 0).sum() > total else (low, cut)
    return np.maximum(y - low, 0)


PROJECTIONS = {
    "": lambda y: y,
    "box:-1,0.5": lambda y: np.clip(y, -1, 0.5),
    "nonnegative": lambda y: np.maximum(y, 0),
    "ball:1.5": lambda y: y / max(1, np.linalg.norm(y) / 1.5),
    "simplex:2": onto_simplex,
}


class Daeron:
    """Algorithm 1 with equation 2. `eta(t, S)` is the step of an agent that knows the set S in round t."""

    def __init__(self, shards, schedule, eta, constraint=""):
        self.g, self.models, self.sets = {}, [], []
        x1, S = np.zeros(shards[0].features.shape[1]), {i: frozenset() for i in schedule[0].active}
        for t, (active, links, donors) in enumerate(schedule, 1):
            S = {i: S[donors.get(i, i)] for i in active}
            x = {
                i: PROJECTIONS[constraint](x1 - eta(t, S[i]) * sum(self.g[index] for index in S[i]))
                for i in active
            }
            self.g |= {(i, t): subgradient(shards[i], x[i]) for i in active}
            self.models.append(np.array([x[i] for i in active]))
            self.sets.append(S)
            received = {i: [S[j] for pair in links if i in pair for j in pair] for i in active}
            S = {i: S[i].union(*received[i], {(i, t)}) for i in active}

    def lost(self):
        kept = frozenset().union(*self.sets[-1].values())
        return {(j, s) for j, s in self.g if s < len(self.sets) and (j, s) not in kept}

    def tau(self):
        """The least bound of Assumption 2, leaving out what Remark 2 leaves out."""
        kept, longest = self.g.keys() - self.lost(), 0
        for t, S in enumerate(self.sets, 1):
            missing = kept - frozenset.intersection(*S.values())
            longest = max([longest, *(t - s for _, s in missing)])
        return longest


def dgd(shards, schedule, gamma, constraint=""):
    """With the Metropolis matrix of each round's graph. For a pair, that is the plain mean."""
    x, models = {i: np.zeros(shards[0].features.shape[1]) for i in schedule[0].active}, []
    for active, links, donors in schedule:
        x = {i: PROJECTIONS[constraint](x[donors.get(i, i)]) for i in active}
        models.append(np.array([x[i] for i in active]))
        degree = {i: sum(i in pair for pair in links) for i in active}
        W = np.zeros((len(shards), len(shards)))
        for i, j in links:
            W[i, j] = W[j, i] = 1 / (max(degree[i], degree[j]) + 1)
        np.fill_diagonal(W, 1 - W.sum(axis=1))
        x = {i: sum(W[i, j] * x[j] for j in active) - gamma * subgradient(shards[i], x[i]) for i in active}
    return models
