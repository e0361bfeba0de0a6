"""The program that watches another method, with a scripted method in place of the nodes."""

import numpy as np
import pytest

from daeron_node.programs.analysis import analyse
from daeron_node.programs.base import Iterate, Steps
from daeron_node.protocol.settings import Settings
from daeron_node.sums.driver import Run
from daeron_node.sums.sites import placed_objectives
from daeron_node.sums.vectors import answer_vector
from tests.simulator.worlds import regression, shard_of
from tests.support import reference

X, Y = regression(100, 3)


def watched(method, **options):
    """`method` gives the model of each round. Returns the result, and the interim models."""
    settings = Settings(method="plain", **options)
    objectives, schema = placed_objectives(
        [shard_of(X[at::2], Y[at::2], settings) for at in (0, 1)], settings
    )
    run, rounds, shown = Run(analyse(settings, schema, None)), 0, []
    while (request := run.request) is not None:
        if isinstance(request, Steps):
            rounds += request.rounds
            run.advance(Iterate(method(rounds), method(rounds), rounds))
        else:
            run.advance(sum(answer_vector(request, objective) for objective in objectives))
        shown.append(run.interim.model)
    return run.result, shown


def test_the_model_is_the_methods_own_and_its_gap_is_true():
    best = reference.solve(X, Y)
    found, shown = watched(lambda rounds: best + np.array([100 / rounds, 0, 0, 0]), tol=1e-3)
    assert found.verdict == "converged" and 1e-4 < found.gap <= 1e-3
    assert found.gap == pytest.approx(reference.gap(X, Y, found.best), rel=1e-4)
    assert all(not model.any() or model[0] > best[0] + 1e-3 for model in shown)


def test_a_method_that_stalls_is_not_converged():
    stalled = reference.solve(X, Y) + np.array([0.5, 0, 0, 0])
    found, _ = watched(lambda _: stalled, max_rounds=500)
    assert found.verdict == "gave up" and found.gap == pytest.approx(reference.gap(X, Y, stalled), rel=1e-4)
