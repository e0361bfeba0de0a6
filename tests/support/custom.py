"""The built-in losses written as a user's own class, and the fit of such a class in this process."""

from functools import partial

import numpy as np
from scipy.special import expit, xlogy

from daeron_node.model.custom import CustomObjective
from daeron_node.programs.analysis import analyse
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings
from daeron_node.sums.driver import Run
from daeron_node.sums.in_process import exchanges
from daeron_node.sums.sites import place


class Linear:
    """`factor` times the mean loss of `X @ x`, plus `constant`."""

    def __init__(self, X, y, loss="squared", quantile=0.5, factor=1.0, constant=0.0):
        self.X, self.y = X, y
        self.loss, self.quantile = loss, quantile
        self.factor, self.constant = factor, constant

    def rows(self, x):
        y, q, scores = self.y, self.quantile, self.X @ x
        errors, signs = scores - y, np.where(y > 0, 1, -1)
        margins, clipped = signs * scores, errors.clip(-1, 1)
        return {
            "squared": lambda: (errors**2 / 2, errors),
            "lad": lambda: (np.abs(errors), np.sign(errors)),
            "quantile": lambda: (((errors > 0) - q) * errors, (errors > 0) - q),
            "huber": lambda: (clipped * (errors - clipped / 2), clipped),
            "logistic": lambda: (np.logaddexp(0, -margins), -signs * expit(-margins)),
            "hinge": lambda: (np.maximum(1 - margins, 0), -signs * (margins < 1)),
            "poisson": lambda: (np.exp(scores) - y + xlogy(y, y) - y * scores, np.exp(scores) - y),
            "gamma": lambda: (y * np.exp(-scores) - 1 - np.log(y) + scores, 1 - y * np.exp(-scores)),
        }[self.loss]()

    def value(self, x):
        return self.factor * self.rows(x)[0].mean() + self.constant

    def subgradient(self, x):
        return self.factor * self.rows(x)[1] @ self.X / len(self.y)


def fit(factory, tables, start=None, **options):
    """`tables` holds (X, y) for each site, and `options` are settings."""
    return _run(factory, tables, start, options).result


def _run(factory, tables, start, options):
    objectives = [CustomObjective(factory, X, y) for X, y in tables]
    schema = Schema("y", tuple(Column(f"x{at}") for at in range(objectives[0].dimension)))
    for objective in objectives:
        place(objective, schema, schema)
    run = Run(analyse(Settings(loss="custom", **options), schema, start))
    list(exchanges(run, objectives))
    return run


def fit_hazard(problem, **options):
    """A penalty would also bind a custom objective's constant, so the problem is taken without.

    Returns that problem, the fit with the model's intercept in its usual place, and its exchanges.
    """
    own = {key: value for key, value in problem.settings.items() if key in ("loss", "quantile")}
    design = np.column_stack((np.ones(len(problem.y)), problem.X))
    tables = [(design[rows], problem.y[rows]) for rows in problem.parts]
    run = _run(partial(Linear, **own), tables, None, options)
    return problem._replace(settings=own), run.result._replace(best=run.result.best[1:]), run.exchanges
