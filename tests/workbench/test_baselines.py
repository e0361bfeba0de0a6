"""The baselines on the public class, on the simulator's network, against their updates in matrix form."""

from collections import defaultdict
from functools import partial

import numpy as np
import pytest

from daeron.lab.simulator.network import Network
from daeron.lab.simulator.schedule import Story
from daeron.lab.simulator.world import World
from daeron_node.methods import ON_THE_PUBLIC_CLASS
from daeron_node.protocol.settings import Settings
from tests.simulator.worlds import shard_of
from tests.support.reference import objective

EDGES = [(0, 1), (1, 2), (2, 0), (2, 3)]
SIZES, L2, ROUNDS = np.array([20, 30, 40, 30]), 0.1, 25
_chance = np.random.default_rng(0)
X = _chance.normal(size=(SIZES.sum(), 2))
Y = X @ [2.0, -1.0] + np.repeat([0, 1, 2, 3], SIZES) + _chance.normal(size=len(X))
PARTS = np.split(np.arange(len(X)), SIZES.cumsum()[:-1])

# Node i has f_i(x) = x'H_i x / 2 - b_i'x + a constant, and the mean of the four is the job's objective.
_A = np.column_stack((np.ones(len(X)), X))
H = np.array([4 * _A[rows].T @ _A[rows] / len(X) + np.diag([0, L2, L2]) for rows in PARTS])
B = np.array([4 * _A[rows].T @ Y[rows] / len(X) for rows in PARTS])
W = np.array([[5, 4, 3, 0], [4, 5, 3, 0], [3, 3, 3, 3], [0, 0, 3, 9]]) / 12  # Metropolis


def gradients(x):
    return np.einsum("ijk,ik->ij", H, x) - B


def dual_averaging(step):
    """Projected onto the box from -0.5 to 1.5."""
    x, z = np.zeros((2, 4, 3))
    for t in range(1, ROUNDS + 1):
        z = W @ z + gradients(x)
        x = np.clip(-step / np.sqrt(t) * z, [-np.inf, -0.5, -0.5], [np.inf, 1.5, 1.5])
        yield x


def gradient_tracking(step):
    x = np.zeros((4, 3))
    y = gradients(x)
    for _ in range(ROUNDS):
        x, before = W @ x - step * y, x
        y = W @ y + gradients(x) - gradients(before)
        yield x


def relaxed_admm(step, alpha=0.5):
    rho, z = 1 / step, {link: np.zeros(3) for i, j in EDGES for link in ((i, j), (j, i))}
    for _ in range(ROUNDS):
        own = [[z[link] for link in z if link[0] == i] for i in range(4)]
        x = [np.linalg.solve(H[i] + rho * len(own[i]) * np.eye(3), B[i] + sum(own[i])) for i in range(4)]
        yield np.array(x)
        z = {(i, j): (1 - alpha) * z[i, j] - alpha * z[j, i] + 2 * alpha * rho * x[j] for i, j in z}


def world_of(method, step, own_method=None, parts=PARTS, **problem):
    links = tuple((f"n{i}", f"n{j}") for i, j in EDGES)
    settings = Settings(
        loss="squared", l2=L2, method=method, step=step, topology="file", links=links, min_nodes=4, tol=0.0
    )._replace(**problem)
    world = World(settings, 0)
    world.own_method = own_method
    world.start_coordinator(grace=0)
    for at, rows in enumerate(parts):
        world.add(f"n{at}", shard_of(X[rows], Y[rows], settings), 1e-3 * (at + 1))
    return world


@pytest.mark.parametrize(
    ("method", "step", "transcription", "problem"),
    [
        ("dda", 0.4, dual_averaging, {"constraint": "box:-0.5,1.5"}),
        ("tracking", 0.1, gradient_tracking, {}),
        ("admm", 2.0, relaxed_admm, {}),
    ],
)
def test_each_round_is_the_updates_despite_loss_and_reordering(method, step, transcription, problem):
    played = defaultdict(list)

    class Watched(ON_THE_PUBLIC_CLASS[method]):
        inner_steps = 20

        def step(self):
            super().step()
            played[self.name].append(self.x)

    world = world_of(method, step, Watched, timeout=60.0, **problem)
    world.network = Network(delay=0.002, jitter=0.02, loss=0.15, duplication=0.1, spares_coordinator=True)
    assert world.run(60, lambda: len(played) == 4 and min(map(len, played.values())) >= ROUNDS)
    found = np.array([played[f"n{at}"][:ROUNDS] for at in range(4)]).swapaxes(0, 1)
    assert found == pytest.approx(np.array(list(transcription(step))), abs=1e-6)


@pytest.mark.parametrize(
    ("method", "step", "aim"), [("dda", 1.5, 1e-3), ("tracking", 0.1, 1e-10), ("admm", 2.0, 1e-10)]
)
def test_every_node_reaches_the_optimum_and_follows_it(method, step, aim):
    # Dual averaging's gap falls as 1/t, from a start that grows with the nodes' differences.
    parts = [np.arange(at, len(X), 4) for at in range(4)] if method == "dda" else PARTS
    world = world_of(method, step, parts=parts)

    def reach_optimum(first):
        rows = np.concatenate(parts[first:])
        loss = partial(objective, X[rows], Y[rows], loss="squared", l2=L2)
        # The ridge as rows of its own, for NumPy's least squares.
        design = np.vstack((_A[rows], np.sqrt(L2 * len(rows)) * np.eye(3)[1:]))
        most = (1 + aim) * loss(np.linalg.lstsq(design, np.append(Y[rows], [0, 0]), rcond=None)[0])
        learners = [host.node.learner for host in world.running()]
        return world.run(30, lambda: all(it.has_state and loss(it.method.point()) < most for it in learners))

    assert reach_optimum(0)
    if method != "dda":  # whose step has dwindled by now
        world.crash("n0")
        assert reach_optimum(1)
        world.start("n0")
        assert reach_optimum(0)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_rounds_go_on_after_partitions_freezes_and_restarts(seed):
    assert Story(seed, method="admm", step=3.0, tol=0.05, max_rounds=1500).play().gap < 0.05
