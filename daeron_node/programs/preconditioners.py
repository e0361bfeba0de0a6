"""Inverses of what an outline tells of a wide job's curvature."""

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.model.factors import cholesky
from daeron_node.model.lbfgs import Solve
from daeron_node.programs.problem import Problem
from daeron_node.questions.base import from_triangle
from daeron_node.questions.outline import Outline, Parts, probes

_CONSTANT = 1e-12  # a column whose variance is under this share of its mean square
_LEAST_DIAGONAL = 1e-8  # of the whole one; Woodbury's identity loses as many digits
JITTER = 1e-14  # of the diagonal, for columns that repeat each other
_PANEL = 128


class Cholesky:
    """Solves with a positive definite matrix. NumPy has no triangular solve, and an inverse is slow."""

    def __init__(self, matrix: Floats) -> None:
        self.lower = cholesky(matrix)[0].T
        self.null = np.zeros((len(matrix), 0))
        self.panels = [slice(start, start + _PANEL) for start in range(0, len(matrix), _PANEL)]
        self.inverses = [np.linalg.inv(self.lower[panel, panel].T).T for panel in self.panels]

    def solve(self, gradient: Floats) -> Floats:
        result = gradient.copy()
        for panel, inverse in zip(self.panels, self.inverses, strict=True):
            earlier = slice(panel.start)
            result[panel] = inverse @ (result[panel] - self.lower[panel, earlier] @ result[earlier])
        for panel, inverse in zip(self.panels[::-1], self.inverses[::-1], strict=True):
            earlier = slice(panel.start)
            result[panel] = result[panel] @ inverse
            result[earlier] -= result[panel] @ self.lower[panel, earlier]
        return result


def intercept_move(problem: Problem, masses: Floats, gradient: Floats) -> Floats:
    """Newton's step for the intercepts alone."""
    free = np.setdiff1d(np.arange(problem.classes), problem.pinned[: problem.classes]).astype(np.int64)
    move = np.zeros(problem.classes)
    if len(free):
        move[free] = -np.linalg.lstsq(masses[np.ix_(free, free)], gradient[free], rcond=1e-14)[0]
    return move


class Preconditioner:
    """It eliminates the intercepts exactly, and approximates the features' covariance that this leaves."""

    def __init__(self, problem: Problem, asked: Outline, parts: Parts) -> None:
        classes = problem.classes
        is_movable = np.ones(problem.size, dtype=bool)
        is_movable[list(problem.pinned)] = False
        masses = parts.masses.diagonal()
        self.problem = problem
        self.masses = parts.masses
        self.sums = parts.sums[classes:]
        self.means = self.sums.reshape(-1, classes) * is_movable[:classes] / np.where(masses > 0, masses, 1.0)
        squares = parts.diagonal[classes:]
        self.variances = np.maximum(squares - self.sums * self.means.ravel(), 0.0)
        whole = self.variances + problem.penalty.l2
        is_usable = is_movable[classes:] & (whole > _CONSTANT * squares) & (whole > 1e-290)
        self.inverse_diagonal = is_usable / np.where(is_usable, whole, 1.0)
        self.solve_features: Solve = self.inverse_diagonal.__mul__
        if asked.rank:
            self.solve_features = self._by_sketch(probes(asked.scales, asked.rank), parts.sketch)
        elif len(asked.new):
            self.solve_features = self._by_block(asked.new - classes, from_triangle(parts.among_new))

    def solve(self, gradient: Floats) -> Floats:
        classes = self.problem.classes
        pull = gradient[classes:].reshape(-1, classes) - self.means * gradient[:classes]
        move = self.solve_features(pull.ravel())
        intercepts = -intercept_move(self.problem, self.masses, gradient)
        return np.append(intercepts - np.einsum("jk,jk->k", self.means, move.reshape(-1, classes)), move)

    def _by_block(self, head: Integers, gram: Floats) -> Solve:
        """Exact among some features, and diagonal for the rest."""
        is_usable = self.inverse_diagonal[head] > 0
        head = head[is_usable]
        covariance = gram[np.ix_(is_usable, is_usable)] - np.outer(self.sums[head], self.means[head])
        np.fill_diagonal(covariance, (1 + JITTER) / self.inverse_diagonal[head])
        block = Cholesky(covariance)

        def solve(gradient: Floats) -> Floats:
            move = gradient * self.inverse_diagonal
            move[head] = block.solve(gradient[head])
            return move

        return solve

    def _by_sketch(self, tests: Floats, sketch: Floats) -> Solve:
        """Nystrom's approximation, and the diagonal that it leaves out. Woodbury's identity inverts these."""
        sketch = sketch - np.outer(self.means, self.sums @ tests)
        values, vectors = np.linalg.eigh(tests.T @ sketch)
        is_kept = values > max(_CONSTANT * values.max(), 0.0)
        factor = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T @ sketch.T
        rest = np.maximum(self.variances - np.einsum("ij,ij->j", factor, factor), 0.0)
        rest = self.problem.penalty.l2 + rest * is_kept.all()  # with probes to spare, nothing is left out
        inverse_rest = self.inverse_diagonal / np.maximum(rest * self.inverse_diagonal, _LEAST_DIAGONAL)
        scaled = factor * np.sqrt(inverse_rest)
        inner = Cholesky(np.eye(len(factor)) + scaled @ scaled.T)

        def solve(gradient: Floats) -> Floats:
            explained = inner.solve(factor @ (inverse_rest * gradient)) @ factor
            return np.asarray(inverse_rest * (gradient - explained))

        return solve
