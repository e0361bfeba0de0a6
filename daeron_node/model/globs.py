"""Portnoy and Koenker's preprocessing: the rows that are far from their kink, averaged into a few "globs".

While none of them reaches its kink, a glob has exactly its rows' loss and gradient, and a dual value of a
glob is one for each of its rows. So the last steps of a large fit, and its proof, need only the near rows.
"""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.design import DenseDesign
from daeron_node.model.families.base import Family
from daeron_node.model.rows import Rows

_NEAR_SHARE = 0.06
_WIDTHS = 8  # of the smoothing, which must lie among the near rows
_FLAT = 1e-12  # an eigenvalue of a correlation matrix that is rounding


def band_for(residuals: Floats, width: float) -> float:
    """The residual up to which a row is near, or 0 while the smoothing is too wide for globs."""
    some = np.sort(np.abs(residuals[:: len(residuals) // 4096 + 1]))
    band = float(some[int(_NEAR_SHARE * len(some))])
    return band if band > _WIDTHS * width else 0.0


class Globs:
    def __init__(self, rows: Rows, family: Family, scores: Floats, band: float) -> None:
        residuals = scores - rows.target
        is_near = np.abs(residuals) <= band
        self.band = band
        self.near = is_near.nonzero()[0]
        self.sides = np.where(is_near, 0.0, np.sign(residuals))
        self.least = np.where(is_near, -1.0, family.least_width)
        labels = [rows.target < 0, rows.target > 0] if family.classifies else [True]
        masks = [(self.sides == side) & label for side in (-1, 1) for label in labels]
        parts = [part for mask in masks if (part := rows.shares * mask).any()]
        shares = np.array([part.sum() for part in parts])
        self.means = np.array(parts).reshape(len(parts), len(rows)) / shares[:, None]
        features = [rows.design.transposed_times(part) for part in self.means]
        target = self.reduce(rows.target)
        self.rows = Rows(
            DenseDesign(np.vstack((rows.design.take(self.near).dense(), *features))),
            target.round() if family.classifies else target,
            np.append(rows.shares[self.near], shares),
            None if rows.offset is None else self.reduce(rows.offset),
        )

    def reduce(self, values: Floats) -> Floats:
        """From one value for each of all rows."""
        return np.append(values[self.near], self.means @ values)

    def hold(self, residuals: Floats, width: float) -> bool:
        """Whether every far row is still on its side."""
        return self.band > _WIDTHS * width and bool((self.sides * residuals > self.least).all())


def keeps_curvature(part: Floats, whole: Floats) -> bool:
    """Whether one Gram matrix has most of another in every direction. A rare column's may lack it."""
    norms = np.sqrt(whole.diagonal())
    units = np.outer(*[np.where(norms > 0, norms, 1.0)] * 2)
    surplus = (part - whole / 2) / units
    return bool(np.linalg.eigvalsh(surplus).min() > -_FLAT)
