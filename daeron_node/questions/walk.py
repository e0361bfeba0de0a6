"""What a site remembers from one expansion to the next, and which of its rows it uses for each."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.model.design import DenseDesign
from daeron_node.model.families.base import Derivatives, Smoothing
from daeron_node.model.globs import Globs, band_for, keeps_curvature
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import LARGEST_LOSS
from daeron_node.model.rows import Rows
from daeron_node.model.splits import FOLDS, fold_weights

# How much of a large site goes into an expansion. A small one always uses all its rows.
ALL_ROWS, SAMPLED_CURVATURE, SAMPLED = range(3)
_GLOB_DAMPING = 0.01  # above it, the far rows are a good part of the curvature
_RESIDUAL_ROWS = 1024


class Linearisation(NamedTuple):
    rows: Rows
    scores: Floats
    derivatives: Derivatives  # the second are exactly those behind the curvature that was given


def fold_shares(site: LinearObjective, fold: int) -> Floats:
    """The part of each row's share that is in the fold."""
    in_fold = fold_weights(site.rows, fold, site.frequencies, site.clusters)
    return site.all.shares * in_fold if site.frequencies is None else in_fold / site.weight


class Walk:
    """One fit's way over a site's rows. Each fold of a cross-validation has its own."""

    def __init__(self, site: LinearObjective, fold: int) -> None:
        self.site = site
        self.all = site.all
        self.left_out: Floats | None = None  # the shares of the fold's own rows
        self.base: Linearisation | None = None  # at the last point that was accepted
        self.last: Linearisation | None = None  # at the last point that was asked about
        self.point = NO_VECTOR  # that one
        self.globs: Globs | None = None
        self.log_residual = 0.0  # its mean at the last point, for a loss with a kink
        if fold:
            self.left_out = fold_shares(site, fold)
            self.all = copy.copy(site.all)
            self.all.shares = np.maximum(site.all.shares - self.left_out, 0) * (FOLDS / (FOLDS - 1))

    @classmethod
    def of(cls, site: LinearObjective, fold: int = 0) -> "Walk":
        if (cls, fold) not in site.memory:
            site.memory[cls, fold] = cls(site, fold)
        walk: Walk = site.memory[cls, fold]
        return walk

    @cached_property
    def sample(self) -> Rows:
        site = self.site
        return site.sample if self.left_out is None else self.all.take(np.arange(0, site.rows, site.stride))

    def rows_at(self, point: Floats, sampling: int, smoothing: Smoothing) -> tuple[Rows, Floats]:
        """The rows to expand over, and their scores."""
        site = self.site
        rows = self.sample if sampling == SAMPLED and site.is_large() else self.all
        site.passes += len(rows) / site.rows
        self.point = point
        scores = site.scores(rows, point)
        if not site.family.kink:
            return rows, scores
        residuals = scores - rows.target
        sizes = np.abs(residuals[:: len(rows) // _RESIDUAL_ROWS + 1]) + (0.1 * smoothing.width + 1e-300)
        self.log_residual = float(np.log(sizes).mean())
        may_glob = rows is self.all and smoothing.damping < _GLOB_DAMPING
        if self.globs is not None and may_glob and self.globs.hold(residuals, smoothing.width):
            return self.globs.rows, site.scores(self.globs.rows, point)
        self.globs = None
        return rows, scores

    def scores_at(self, point: Floats) -> Floats:
        """Of all rows. A fit ends at the last point that it asked about, so they are mostly known."""
        if self.last is not None and self.last.rows is self.all and np.array_equal(point, self.point):
            return self.last.scores
        return self.site.scores(self.all, point)

    def advance(self, rows: Rows, stays: bool) -> Linearisation | None:
        """Where the step starts, if that is known for these rows. No answer is wrong without it."""
        self.base = self.base if stays else self.last
        self.last = None
        return self.base if self.base is not None and self.base.rows is rows else None

    def held_loss(self, rows: Rows, scores: Floats, losses: Floats) -> float:
        if self.left_out is None or rows is not self.all:
            return 0.0
        if rows.follow_up is None:
            return float(np.fmin(losses @ self.left_out, LARGEST_LOSS))
        # A row of a risk set has no loss of its own. Verweij and van Houwelingen take what the fold adds.
        whole = self.site.all
        with_fold = self.site.fitted_family(whole).at(scores, whole.target)[0] @ whole.shares
        return float(np.fmin(with_fold - losses @ rows.shares * (FOLDS - 1) / FOLDS, LARGEST_LOSS))

    def curvature(
        self, here: Linearisation, sampling: int, smoothing: Smoothing, centre: Floats, axes: Floats | None
    ) -> tuple[Floats, Linearisation]:
        """The Gram matrix, and what to remember of this point."""
        site, second = self.site, here.derivatives.second
        if not (site.is_large() and here.rows is self.all):
            return site.gram(here.rows.gram, second, centre, axes), here
        if sampling != ALL_ROWS:
            part = slice(None, None, site.stride)
            thinned = np.zeros(site.rows)
            thinned[part] = second[part] / (self.all.shares[part].sum() or 1.0)
            here = here._replace(derivatives=here.derivatives._replace(second=thinned))
            return site.gram(self.sample.gram, second[part], centre, axes), here
        gram = site.gram(self.all.gram, second, centre, axes)
        globs = self._globs_at(here, smoothing)
        if globs is None:
            return gram, here
        reduced = Derivatives._make(map(globs.reduce, here.derivatives))
        kept = site.gram(globs.rows.gram, reduced.second, centre, axes)
        if not keeps_curvature(kept, gram):
            return gram, here
        self.globs = globs
        return gram, Linearisation(globs.rows, globs.reduce(here.scores), reduced)

    def _globs_at(self, here: Linearisation, smoothing: Smoothing) -> Globs | None:
        family = self.site.family
        is_plain = isinstance(self.all.design, DenseDesign) and self.left_out is None
        if not (is_plain and family.kink and smoothing.damping < _GLOB_DAMPING):
            return None
        band = band_for(here.scores - self.all.target, smoothing.width)
        return Globs(self.all, family, here.scores, band) if band else None
