"""Square roots of curvature matrices. Working on them keeps the digits that forming A'WA would lose."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Mask

# A direction in which the columns cancel to this share of their own size is rounding, and so redundant.
RESOLUTION = 1e-13
_CHEAP = 2**22  # multiplications; under this, QR costs no more than the calls to try Cholesky
_LEAST_PIVOT = 1e-4
_VANISHED = 1e-140


def triangular(blocks: Callable[[], Iterable[Floats]], rows: int, columns: int) -> Floats:
    """R with R'R = B'B, for the blocks B stacked. `blocks` may be called twice."""
    if rows > columns and rows * columns**2 > _CHEAP:
        gram = np.zeros((columns, columns))
        for block in blocks():
            gram += block.T @ block
        if (factor := cholesky_factor(gram)) is not None:
            return factor
    return qr_of_blocks(blocks(), columns)


def qr_of_blocks(blocks: Iterable[Floats], columns: int) -> Floats:
    pending: list[Floats] = []
    for block in blocks:
        if sum(map(len, pending)) > max(4 * columns, 1024):
            pending = [qr_factor(np.concatenate(pending))]
        pending.append(block)
    stacked = np.concatenate(pending)
    # Also where it is no smaller than the rows, which must not leave their node as they are.
    return qr_factor(stacked) if len(stacked) > 1 else stacked


def qr_factor(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def cholesky_factor(gram: Floats) -> Floats | None:
    """Several times quicker than QR. None where the columns are too near to collinear for it."""
    norms = np.sqrt(gram.diagonal())
    units = np.where(norms > 0, norms, 1.0)
    correlation = gram / np.outer(units, units)
    np.fill_diagonal(correlation, 1.0)
    try:
        lower = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return None
    factor: Floats = lower.T * norms
    return factor if lower.diagonal().min() > _LEAST_PIVOT else None


def cholesky(gram: Floats) -> tuple[Floats, float]:
    """The upper factor, and its least pivot for columns of length 1. It adds what rounding has taken."""
    norms = np.sqrt(gram.diagonal().clip(0))
    norms[norms < _VANISHED] = 0.0
    units = np.where(norms > 0, norms, 1.0)
    correlation = gram / units / units[:, None]
    for jitter in (0.0, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3):
        np.fill_diagonal(correlation, 1.0 + jitter)
        try:
            lower = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            continue
        pivot = 0.0 if jitter else float(lower.diagonal().min(initial=1.0))
        return lower.T * norms, pivot
    raise OverflowError("the curvature is not a number")


class Whitening(NamedTuple):
    root: Floats  # root @ root.T is the pseudo-inverse of H
    null: Floats  # columns along which H is rounding

    def solve(self, gradient: Floats) -> Floats:
        return self.root @ (gradient @ self.root)

    def placed(self, is_own: Mask) -> "Whitening":
        """Among more coordinates, of which the others don't move."""
        root, null = (np.zeros((len(is_own), part.shape[1])) for part in self)
        root[is_own], null[is_own] = self
        return Whitening(root, null)


def whiten(factor: Floats, diagonal: Floats, norms: Floats, resolution: float = RESOLUTION) -> Whitening:
    """For H = factor'factor + diag(diagonal). `norms` are the columns' sizes before any centring.

    As in R's lm, a column that the ones before it can stand in for is left out.
    """
    units = np.where(norms > 0, norms, 1.0)
    scaled, ridge = factor / units, np.sqrt(diagonal / units / units + resolution**2)
    inverse = _inverse_factor(scaled, ridge)
    # Each column has length 1 in H plus the ridge. Where the ridge makes up most of that, H has nothing.
    dependent = resolution**2 * np.einsum("ij,ij->j", inverse, inverse) > 0.25
    null = inverse[:, dependent] / units[:, None]
    if null.size:
        inverse = np.zeros((len(norms), len(norms) - null.shape[1]))
        inverse[~dependent] = _inverse_factor(scaled[:, ~dependent], ridge[~dependent])
    return Whitening(inverse / units[:, None], null)


def _inverse_factor(factor: Floats, ridge: Floats) -> Floats:
    upper = None
    if (len(factor) + len(ridge)) * len(ridge) ** 2 > _CHEAP:
        upper = cholesky_factor(factor.T @ factor + np.diag(ridge**2))
    if upper is None:
        upper = qr_factor(np.concatenate((factor, np.diag(ridge))))
    return np.asarray(np.linalg.inv(upper), dtype=float)


def recentred(gradients: Floats, by: Floats) -> Floats:
    """A gradient, or each row of a factor, after `by` is added to the features."""
    if not (len(by) and gradients.size):
        return gradients
    if gradients.shape == (len(by) + 1,):  # each step comes here, so it skips the reshaping
        moved = gradients.copy()
        moved[1:] += by * moved[0]
        return moved
    shaped = gradients.reshape(*gradients.shape[:-1], len(by) + 1, -1).copy()
    shaped[..., 1:, :] += by[:, None] * shaped[..., :1, :]
    return shaped.reshape(gradients.shape)


def shifted(model: Floats, by: Floats) -> Floats:
    """The model that gives the same scores after `by` is taken from the features."""
    if not len(by):
        return model
    shaped = model.copy() if model.shape == (len(by) + 1,) else model.reshape(len(by) + 1, -1).copy()
    shaped[0] += by @ shaped[1:]
    return shaped.ravel()


def precisely_shifted(model: Floats, by: Floats) -> Floats:
    return shifted(model.astype(np.longdouble), by).astype(float) if len(by) else model


def safe_shift(centre: Floats, shift: Floats) -> Floats:
    """A column of zeros keeps its centre. Without one, its rounding would be all of it, and look real."""
    return np.where(np.abs(centre + shift) < 1e-10 * np.abs(shift), 0.0, shift)


def apart(first: Floats, second: Floats) -> Floats:
    """The difference of two centres, where an empty one is all zeros."""
    return first if not len(second) else first - second if len(first) else -second
