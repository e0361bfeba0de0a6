"""Ordinary tables that are hard on a solver, at default settings. The judges share no code with daeron."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from daeron.lab.simulator.host import Host
from daeron.lab.simulator.world import World
from daeron_node.model.families import Logistic, Poisson
from daeron_node.protocol.settings import Settings
from daeron_node.records.result import cautions
from tests.simulator.worlds import shard_of, solved
from tests.support import hazards, reference

OBJECTIVES = "tests.accuracy.test_exact"


class Absolute:
    def __init__(self, X, y):
        self.A, self.y, self.dimension = np.column_stack((np.ones(len(y)), X)), y, X.shape[1] + 1

    def value(self, x):
        return np.abs(self.A @ x - self.y).mean()

    def subgradient(self, x):
        return np.sign(self.A @ x - self.y) @ self.A / len(self.y)


class Counts(Absolute):
    def value(self, x):
        return np.mean(np.exp(self.A @ x) - self.y * (self.A @ x))

    def subgradient(self, x):
        return (np.exp(self.A @ x) - self.y) @ self.A / len(self.y)


def table(kind, seed, rows=320):
    chance = np.random.default_rng(seed)
    x, noise = chance.normal(size=(rows, 2)), chance.normal(size=rows)
    start, lasting = np.round(1.7e9 + chance.uniform(0, 3e7, rows)), np.round(chance.exponential(60, rows))
    year, y = chance.integers(1990, 2025, rows).astype(float), x @ [2, -3] + noise
    match kind:
        case "code in a feature":
            return np.vstack(([-999999, 0], x[1:])), 1.0 * (chance.random(rows) < expit(x @ [2, -1]))
        case "code in the target":
            return x, np.append(9999999, y[1:])
        case "start and end":
            return np.column_stack((start, start + lasting)), lasting / 5 + noise
        case "powers of the year":
            return np.column_stack((year, year**2, year**3)), ((year - 2007) / 8) ** 3 + noise
        case "timestamp":
            return start[:, None], (start - 1.7e9) / 3e6 + noise
        case "year and its square":
            return np.column_stack((year, year**2)), ((year - 2007) / 5) ** 2 + noise


def joined(world, X, y):
    """The model once a second site has come."""
    world.add("later", shard_of(X, y, world.settings))
    assert world.run(5, lambda: world.is_settled() and world.stored.snapshot.process_count == 2)
    return world.stored.snapshot.incumbent


def dealt(y, nodes):
    return np.array_split(np.argsort(y, kind="stable"), nodes)


@pytest.mark.parametrize("nodes", [1, 2, 8])
@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        *(("code in a feature", loss) for loss in ("logistic", "hinge")),
        *(("code in the target", loss) for loss in ("lad", "huber", "quantile")),
        *((kind, loss) for kind in ("start and end", "powers of the year") for loss in ("squared", "lad")),
    ],
)
def test_a_hard_table_is_solved_with_a_proof(kind, loss, nodes):
    X, y = table(kind, nodes)
    found, _ = solved(X, y, dealt(y, nodes), loss=loss)
    ruling = hazards.judge(hazards.Problem("", X, y, {"loss": loss}, []), found.best, found.gap, True)
    assert found.verdict == "converged" and found.proven and not found.redundant
    assert ruling.judged and not ruling.wrong and not ruling.false_proof


@pytest.mark.parametrize("seed", range(18))
def test_a_mix_of_hazards(seed):
    problem = hazards.generate(seed)
    found, _ = solved(problem.X, problem.y, problem.parts, seed, **problem.settings)
    ruling = hazards.judge(problem, found.best, found.gap, found.proven, found.verdict)
    assert found.verdict in ("converged", "separable")
    assert ruling.judged and not ruling.wrong and not ruling.false_proof


@pytest.mark.parametrize("seed", [2024, 2263, 2429, 3273, 4138])
def test_a_mix_of_hazards_after_a_model_of_other_rows(seed):
    """One site, then all, then half, then the other half. The small ones separate, or fit exactly."""
    problem, chance = hazards.generate(seed), np.random.default_rng(seed)
    world, count = World(Settings(**problem.settings), seed, wire=False), len(problem.parts)
    world.start_coordinator(grace=0)
    sites = {f"n{at}": rows for at, rows in enumerate(problem.parts)}
    for name, rows in sites.items():
        world.hosts[name] = Host(
            name, shard_of(problem.X[rows], problem.y[rows], world.settings), 1e-3, False, ""
        )
    first, half = chance.choice([0, count - 1]), chance.choice(count, count // 2, replace=False)
    for numbers in ([first], range(count), half, np.setdiff1d(range(count), half)):
        wanted, up = {f"n{at}" for at in numbers}, {host.name for host in world.running()}
        for name in sorted(wanted - up):
            world.start(name)
        world.run(0.05)
        for name in sorted(up - wanted):
            world.kill(name)
        assert world.run(10, lambda: world.is_settled() and set(world.stored.snapshot.members) == wanted)  # noqa: B023
        found = world.stored.snapshot.incumbent
        assert found.verdict in ("converged", "separable")
        if len(wanted) == count:
            ruling = hazards.judge(problem, found.best, found.gap, found.proven, found.verdict)
            assert ruling.judged and not ruling.wrong


def test_the_judge_sees_a_wrong_answer_and_a_false_proof():
    problem = hazards.generate(0)
    model = hazards.best_known(problem)[1] * 1.01
    ruling = hazards.judge(problem, model, 1e-12, True)
    assert ruling.wrong and ruling.false_proof


def test_the_judge_sees_a_model_outside_its_constraint():
    problem = hazards.generate(0)
    assert problem.settings["constraint"] == "nonnegative"
    _, free = hazards.best_known(problem._replace(settings={"loss": "lad"}))
    assert hazards.judge(problem, free, 0.0, True).wrong


def test_an_answer_that_no_solver_comes_near_is_unchecked(monkeypatch):
    problem = hazards.generate(0)
    _, best = hazards.best_known(problem)
    assert hazards.judge(problem, best, 0.0, True).judged
    for answers in ([], [best * 1.001]):
        monkeypatch.setattr(hazards.solvers, "answers", lambda *_, answers=answers: answers)
        assert not hazards.judge(problem, best, 0.0, True).judged


@pytest.mark.parametrize(
    ("settings", "y", "model"),
    [
        ({"loss": "logistic"}, [0, 0, 1, 1], [-1.5, 1]),
        ({"loss": "multinomial"}, [0, 1, 1, 2], [0, -0.5, -3, 0, 1, 2]),
    ],
)
def test_the_judge_checks_that_classes_are_separable(settings, y, model):
    problem = hazards.Problem("", np.arange(4.0)[:, None], np.array(y, float), settings, [])
    ruling = hazards.judge(problem, np.array(model, float), None, False, "separable")
    assert ruling.judged and not ruling.wrong
    mixed = problem._replace(y=problem.y[[2, 0, 3, 1]])
    assert not hazards.solvers.is_separable(mixed.X, mixed.y)
    assert hazards.judge(mixed, np.array(model, float), None, False, "separable").wrong


@pytest.mark.parametrize("nodes", [1, 8])
@pytest.mark.parametrize("kind", ["timestamp", "year and its square"])
def test_a_custom_objective_with_kinks_on_raw_columns(kind, nodes):
    X, y = table(kind, nodes)
    found, _ = solved(X, y, dealt(y, nodes), objective=f"{OBJECTIVES}:Absolute", loss="custom", target="y")
    assert found.verdict == "converged" and not found.proven
    assert reference.gap(X, y, found.best[1:]) < 1e-3


def test_a_step_that_overflows_is_taken_back():
    chance = np.random.default_rng(0)
    X = chance.normal(size=(200, 2))
    y = chance.poisson(1000 * np.exp(X @ [0.3, -0.2])).astype(float)
    found, _ = solved(X, y, dealt(y, 4), objective=f"{OBJECTIVES}:Counts", loss="custom", target="y")
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit()
    assert found.verdict == "converged"
    assert (np.abs(found.best[1:] - theirs.params) < 0.1 * theirs.bse).all()


def test_redundant_and_separating_columns_are_named():
    chance = np.random.default_rng(0)
    x, sign = chance.normal(size=(200, 2)), 1.0 * (np.arange(200) < 15)
    y = np.maximum(sign, chance.random(200) < expit(x[:, 0]))
    found, _ = solved(np.column_stack((x, sign)), y, dealt(y, 2), loss="logistic")
    assert (found.separating, found.redundant) == ((3,), ())
    rest = sm.Logit(y[15:], sm.add_constant(x[15:])).fit(disp=0)
    assert found.best[:3] == pytest.approx(rest.params, abs=1e-5)
    found, _ = solved(
        np.column_stack((x, sign, x[:, 0] - 2 * sign)), x[:, 1] ** 2, dealt(y, 2), loss="squared"
    )
    assert (found.separating, found.redundant) == ((), (1, 3, 4))


@pytest.mark.parametrize("problem", [{"l2": 1e-8}, {"l2": 0.01}, {"l1": 0.01}], ids=str)
def test_a_site_of_one_class_ends_soon_and_then_takes_up_the_other(problem):
    X, y = (values[1:] for values in table("code in a feature", 0))
    found, world = solved(X, y, [np.flatnonzero(y)], seconds=5, loss="logistic", **problem)
    assert found.verdict == "converged" and found.best[0] < 50
    assert "the same label" in cautions(world.settings, world.stored.snapshot)[0]
    assert reference.gap(X, y, joined(world, X[y == 0], y[y == 0]).best, loss="logistic", **problem) < 1e-8


def test_a_fold_that_is_left_with_one_of_many_classes_ends():
    X = np.random.default_rng(0).normal(size=(3, 6))
    found, world = solved(X, np.array([1.0, 0.0, 0.0]), [np.arange(3)], loss="multinomial", tune="l2")
    assert found.verdict == "converged" and world.now < 2


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_start_with_next_to_no_curvature_is_left(monkeypatch, loss):
    monkeypatch.setattr(Logistic if loss == "logistic" else Poisson, "start", lambda *_: -300.0)
    X, y = (values[1:] for values in table("code in a feature", 0))
    found, _ = solved(X, y, dealt(y, 2), seconds=5, loss=loss)
    assert found.proven and reference.gap(X, y, found.best, loss=loss) < 1e-8


@pytest.mark.parametrize(("spread", "verdict"), [(8, "converged"), (1e4, "gave up")])
def test_a_steep_way_into_the_constraint_is_not_taken_back_for_ever(spread, verdict):
    chance = np.random.default_rng(0)
    X, y = chance.normal(0, spread, (60, 1)), 1.0 * chance.poisson(2, 60)
    found, _ = solved(X, y, dealt(y, 2), seconds=10, loss="poisson", constraint="simplex")
    assert found.verdict == verdict
    if verdict == "converged":
        assert found.best == pytest.approx([np.log(y.sum() / np.exp(X).sum()), 1])


@pytest.mark.parametrize("mean", [0.05, 3, 5000])
@pytest.mark.parametrize("l2", [0.0, 0.01])
def test_a_site_with_no_counts_ends_and_then_takes_up_one_that_has_some(mean, l2):
    chance = np.random.default_rng(0)
    X = chance.normal(size=(400, 2))
    y = chance.poisson(mean * np.exp(X @ [0.3, -0.2])) * (np.arange(400) >= 100) * 1.0
    found, world = solved(X, y, [np.arange(100)], seconds=5, loss="poisson", l2=l2)
    assert found.verdict == "converged"
    assert "every count is 0" in cautions(world.settings, world.stored.snapshot)[0]
    found = joined(world, X[100:], y[100:])
    assert found.proven and not found.separating
    assert reference.gap(X, y, found.best, loss="poisson", l2=l2) < 1e-8


@pytest.mark.parametrize("loss", ["lad", "squared", "huber", "logistic", "hinge"])
def test_the_largest_number_that_is_allowed(loss):
    X, y = table("code in a feature" if loss in ("logistic", "hinge") else "code in the target", 0)
    X, y, unit = X[1:], y[1:], 1.0 if loss in ("logistic", "hinge", "huber") else 1e98
    found, _ = solved(X * 1e99, y * unit, dealt(y, 2), loss=loss)
    assert found.verdict == "converged"
    assert reference.gap(X, y, found.best * [1, 1e99, 1e99] / unit, loss=loss) < 1e-7
