"""The finish sees only sums, and is as exact as if it saw the rows."""

import numpy as np
import pytest

from daeron_node.model import linear
from daeron_node.model.families import FAMILIES
from daeron_node.programs import curvature
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.shapes import class_count, dimension
from daeron_node.questions.expand import Expand
from daeron_node.questions.walk import SAMPLED, Walk
from daeron_node.sums.vectors import answer_length
from daeron_node.sums.wire import pack_question, unpack_question
from tests.programs.sites import finish
from tests.support import hazards, reference


def table(loss, rows=300, seed=0):
    chance = np.random.default_rng(seed)
    X = chance.normal(size=(rows, 3)) * [1, 30, 0.01] + [0, 2000, 5]
    return X, hazards.target_for(loss, X[:, 0] + (X[:, 1] - 2000) / 30 + chance.logistic(size=rows))


def dealt(X, y, sites):
    return [(X[rows], y[rows]) for rows in np.array_split(np.argsort(y, kind="stable"), sites)]


def job_for(loss, sites):
    """The rows, their target, the sites and the options. A time is one more column."""
    X, y = table({"cox": "logistic", "negbin": "poisson"}.get(loss, loss))
    if not FAMILIES[loss].needs_time:
        return X, y, dealt(X, y, sites), {"loss": loss}
    X = np.column_stack((X, np.random.default_rng(1).exponential(np.exp(-X[:, 0]))))
    return X, y, [(X[at::sites], y[at::sites]) for at in range(sites)], {"loss": loss, "time": "x3"}


@pytest.mark.parametrize("loss", FAMILIES)
def test_no_answer_holds_a_value_of_a_row_and_every_question_travels(loss):
    X, y, sites, options = job_for(loss, 3)
    seen, sizes = [], []

    def note(question, answers):
        seen.extend(answers)
        sizes.append((question, {len(answer) for answer in answers}))

    _, schema, run = finish(sites, on_answers=note, **options, holdout=0.2)
    assert run.result.proven
    values = np.append(X, y[y != y.round()])
    sent = np.concatenate(seen)
    # A site may have weighed a value by its rows, or by its share of them.
    for factor in (1, 80, 1 / 3):
        assert not np.isclose(sent[sent != 0, None], factor * values, rtol=1e-11, atol=0).any()
    size, classes = dimension(schema), class_count(schema)
    for question, lengths in sizes:
        assert lengths == {answer_length(unpack_question(pack_question(question), size, classes))}
        with pytest.raises(BadMessage):
            unpack_question(pack_question(question), size + classes, classes)


def test_powers_of_a_column_need_the_whitening(monkeypatch):
    chance = np.random.default_rng(0)
    x = chance.uniform(-9, -3, 90)
    X, y = x[:, None] ** np.arange(1, 11), np.sin(2 * x) + 0.01 * chance.normal(size=90)
    least = np.mean((np.polynomial.Chebyshev.fit(x, y, 10)(x) - y) ** 2) / 2
    found = finish(dealt(X, y, 4), loss="squared")[2].result
    assert found.proven and not found.redundant and found.loss == pytest.approx(least, rel=1e-6)
    monkeypatch.setattr(curvature, "_frame_for", lambda _, centre, *rest: curvature.Frame(centre))
    assert finish(dealt(X, y, 4), loss="squared", max_rounds=30)[2].result.verdict == "gave up"


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("off", [1e-3, 1.0, 1e6])
def test_any_start_reaches_the_optimum(loss, off):
    _, _, sites, options = job_for(loss, 2)
    cold = finish(sites, **options)[2].result
    start = cold.best + off * np.random.default_rng(0).normal(size=len(cold.best))
    warm = finish(sites, start, **options)[2].result
    assert warm.proven and warm.loss == pytest.approx(cold.loss, rel=1e-6 if loss == "negbin" else 1e-9)


@pytest.mark.parametrize("loss", ["logistic", "lad", "hinge", "poisson"])
def test_large_sites_start_on_a_sample_and_end_exact(monkeypatch, loss):
    monkeypatch.setattr(linear, "LARGE_CELLS", 1000)
    monkeypatch.setattr(linear, "_SAMPLE_ROWS", 600)
    X, y = table(loss, 6000)
    asked, globbed, rows_at = [], [], Walk.rows_at
    monkeypatch.setattr(Walk, "rows_at", lambda it, *rest: globbed.append(it.globs) or rows_at(it, *rest))
    run = finish(dealt(X, y, 2), on_answers=lambda question, _: asked.append(question), loss=loss)[2]
    assert any(isinstance(question, Expand) and question.sampling == SAMPLED for question in asked)
    assert any(globbed) == bool(FAMILIES[loss].kink)
    assert run.result.proven and reference.gap(X, y, run.result.best, loss=loss) < 1e-8


def test_logistic_regression_takes_few_exchanges():
    assert finish(dealt(*table("logistic", 2000), 8), loss="logistic")[2].exchanges <= 10
