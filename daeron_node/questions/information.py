"""The means behind the standard errors and the likelihood, at the fitted model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Integers, Matrix, Vector
from daeron_node.model.families.base import Derivatives
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import Objective
from daeron_node.model.rows import gram_of
from daeron_node.questions.base import expect, linear, to_triangle, triangle_length
from daeron_node.questions.levels import ByLevel
from daeron_node.questions.walk import Walk

TIE_BUCKETS = 256
_BLOCK_CELLS = 2**18


class Information(NamedTuple):
    gram: Vector  # a triangle of the curvature
    scatter: Vector  # a triangle of the outer product of the rows' gradients, for the sandwich
    pearson: float  # the squared Pearson residual
    saturated: float  # what the log-likelihood needs of the target alone
    # With a kernel, the rows within it are hashed by their target, so that equal targets pile up.
    buckets: Vector
    self_pairs: float  # what the pairs of an observation with itself add to the buckets' squares
    clusters: float  # their number
    means: Vector  # of the target and then of the features, in the model's shape
    mean_time: float


class Inform(NamedTuple):
    point: Vector
    weight: float  # of all sites
    centre: Vector
    axes: Matrix | None  # as in `Expand`
    sandwich: bool
    sampled_rows: float = 0.0  # the rows of all sites if their weights are sampling weights, or 0
    bandwidth: float = 0.0  # of the kernel on the residuals, for a loss with a kink
    levels: ByLevel | None = None  # as in `Expand`

    def blank(self) -> Information:
        length = triangle_length(len(self.point if self.axes is None else self.axes))
        length = length if self.levels is None else self.levels.length()
        buckets = np.zeros(TIE_BUCKETS if self.bandwidth else 0)
        return Information(
            gram=np.zeros(length),
            scatter=np.zeros(length * self.sandwich),
            pearson=0.0,
            saturated=0.0,
            buckets=buckets,
            self_pairs=0.0,
            clusters=0.0,
            means=np.zeros(len(self.point)),
            mean_time=0.0,
        )

    def check(self, size: int, classes: int) -> None:
        fits = len(self.point) == size and len(self.centre) in (0, size // classes - 1)
        expect(fits and self.weight > 0 and self.sampled_rows >= 0, "a point doesn't fit the model")
        expect(self.axes is None or 0 < len(self.axes) <= self.axes.shape[1] == size, "the axes don't fit")
        expect(self.bandwidth >= 0 and (classes == 1 or not self.bandwidth), "a bad bandwidth")
        if self.levels is not None:
            self.levels.check(size, classes)

    def answer(self, objective: Objective) -> Information:
        site = linear(objective)
        rows, share = site.all, site.weight / self.weight
        scores = Walk.of(site).scores_at(self.point)
        family = site.fitted_family(rows)
        found = family.information(scores, rows.target, self.bandwidth, self.sandwich)
        answer = self.blank()._replace(
            gram=share * self._curvature(site, found.second),
            pearson=share * float(family.pearson(found) @ rows.shares),
            saturated=share * float(family.saturated(rows.target, site.weight) @ rows.shares),
            means=share * _means(site),
            mean_time=0.0 if rows.follow_up is None else share * float(rows.follow_up.time @ rows.shares),
        )
        if self.sandwich and (site.clusters is not None or rows.follow_up is not None):
            answer = self._with_group_scatter(answer, site, found)
        elif self.sandwich:
            first = found.first
            if self.sampled_rows:  # a row with three times the weight has nine times the variance
                first = (first.T * np.sqrt(rows.shares * share * self.sampled_rows)).T
            answer = answer._replace(scatter=share * self._scatter(site, first))
        return self._with_ties(answer, site, scores) if self.bandwidth else answer

    def _curvature(self, site: LinearObjective, second: Floats) -> Floats:
        if self.levels is not None:
            return self.levels.add_up(site, second * site.all.shares, self.centre)
        return to_triangle(site.gram(site.all.gram, second, self.centre, self.axes))

    def _scatter(self, site: LinearObjective, first: Floats) -> Floats:
        if self.levels is not None:
            return self._curvature(site, first**2)
        return to_triangle(site.gram(site.all.scatter, first, self.centre, self.axes))

    def _with_group_scatter(
        self, answer: Information, site: LinearObjective, found: Derivatives
    ) -> Information:
        """The outer products of each cluster's gradient. Without clusters, each row is one."""
        expect(self.levels is None, "clusters need the whole matrix")
        rows = site.all
        shares = rows.shares * (site.weight / self.weight)
        is_repeated = site.clusters is None and not self.sampled_rows
        factors = np.sqrt(shares) if is_repeated else shares * np.sqrt(self.sampled_rows or self.weight)
        groups = np.arange(site.rows) if site.clusters is None else site.clusters
        size = rows.size * site.classes
        order = np.argsort(groups, kind="stable")
        parts = np.array_split(order, min(site.rows * size // _BLOCK_CELLS + 1, site.rows))

        def scatter(first: Floats, offset: Floats, axes: Floats | None) -> Floats:
            gradients = rows.row_gradients(first, found.second, offset, parts)
            blocks = (
                (groups[part], block * factors[part, None])
                for part, block in zip(parts, gradients, strict=True)
            )
            return gram_of(_sums_by_group(blocks), size, axes)

        return answer._replace(
            scatter=to_triangle(site.gram(scatter, found.first, self.centre, self.axes)),
            clusters=0.0 if site.clusters is None else float(len(np.unique(groups))),
        )

    def _with_ties(self, answer: Information, site: LinearObjective, scores: Floats) -> Information:
        rows = site.all
        within = np.abs(scores - rows.target) <= self.bandwidth
        shares = rows.shares[within] * (site.weight / self.weight)
        target = rows.target - (0.0 if rows.offset is None else rows.offset)
        bits = (target[within] + 0.0).view(np.uint64)  # adding 0 makes one number of -0 and 0
        hashes = ((bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(56)
        return answer._replace(
            buckets=np.bincount(hashes.astype(np.int64), shares, TIE_BUCKETS).astype(float),
            self_pairs=float(shares @ shares if self.sampled_rows else shares.sum() / self.weight),
        )


def _means(site: LinearObjective) -> Floats:
    rows = site.all
    features = rows.design.transposed_times(rows.shares) + (site.centre if len(site.centre) else 0.0)
    return site.widen(np.append(rows.target @ rows.shares, features).repeat(site.classes))


def _sums_by_group(blocks: Iterator[tuple[Integers, Floats]]) -> Iterator[Floats]:
    """For rows that come in the order of their groups. A group may run on into the next block."""
    last_group, last_sum = None, None
    for groups, block in blocks:
        sums = np.add.reduceat(block, np.flatnonzero(np.append(True, groups[1:] != groups[:-1])))
        if groups[0] == last_group:
            sums[0] += last_sum
        elif last_sum is not None:
            yield last_sum[None]
        yield sums[:-1]
        last_group, last_sum = groups[-1], sums[-1]
    if last_sum is not None:
        yield last_sum[None]
