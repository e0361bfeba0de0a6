"""The mean loss of a linear model over a site's rows.

The site holds its features less their medians, so that a timestamp loses no digits. Those medians never
leave it: whatever is summed over the sites is first converted to the centre that the question names.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats, Integers
from daeron_node.model.coded_design import CodedDesign
from daeron_node.model.design import DenseDesign, Design
from daeron_node.model.factors import apart, precisely_shifted, recentred, shifted
from daeron_node.model.families.base import Family
from daeron_node.model.objective import Objective
from daeron_node.model.rows import FollowUp, Rows

LARGE_CELLS = 2**19  # a shard with more numbers steps on mini-batches, and starts on a sample
NUISANCE = "nuisance"  # in a site's memory
_SAMPLE_ROWS = 4096
_BATCH_ROWS = 1024
_GLANCE_ROWS = 64  # enough for a typical value
_WRITTEN_OUT = 2**22  # cells; a sparse design this small is held dense, where it can be centred

GramOf = Callable[[Floats, Floats, Floats | None], Floats]  # `Rows.gram` or `Rows.scatter`


def _median_centre(design: Design, always: bool) -> Floats:
    """A median for each column, so that one wild value doesn't move it. Empty if none is worth a copy."""
    if isinstance(design, CodedDesign) and len(
        numbers := _median_centre(DenseDesign(design.numbers), always)
    ):
        placed = np.zeros(design.shape[1])
        placed[design.places] = numbers
        return placed
    if not isinstance(design, DenseDesign):
        return NO_VECTOR
    some = np.sort(design.values[:: len(design) // _GLANCE_ROWS + 1], axis=0)
    centre: Floats = some[len(some) // 2].copy()
    spread = some[-1 - len(some) // 8] - some[len(some) // 8]
    is_far_from_zero = (np.abs(centre) > 10 * spread) & (spread > 0)
    return centre if always or is_far_from_zero.any() else NO_VECTOR


def _centred(design: Design, centre: Floats) -> Design:
    if isinstance(design, CodedDesign):
        return CodedDesign(design.numbers - centre[design.places], design.places, design.codes, len(centre))
    return DenseDesign(design.dense() - centre)


class LinearObjective(Objective):
    def __init__(
        self,
        design: Design,
        target: Floats,
        family: Family,
        intercept: bool = True,
        weights: Floats | None = None,
        offset: Floats | None = None,
        follow_up: FollowUp | None = None,
    ) -> None:
        super().__init__()
        self.family = family
        self.given_target = target  # for a classifier, indices of the site's own labels
        self.weights = weights
        self.rows = len(design)
        self.cells = design.stored
        self.weight = float(self.rows if weights is None else weights.sum())
        is_small = design.shape[0] * design.shape[1] <= min(_WRITTEN_OUT, 1000 * design.stored)
        if is_small and not isinstance(design, CodedDesign):
            design = DenseDesign(design.dense())
        may_centre = intercept or not family.has_intercept
        self.centre = _median_centre(design, always=not self.is_large()) if may_centre else NO_VECTOR
        if len(self.centre):
            design = _centred(design, self.centre)
        shares = (np.ones(self.rows) if weights is None else weights) / self.weight
        self.all = family.rows(design, target, shares, offset, follow_up)
        self.clusters: Integers | None = None  # a code for each row
        self.frequencies: Floats | None = None  # the weights, if each stands for that many rows
        self.held: LinearObjective | None = None  # the rows that --holdout keeps aside
        self.batches = 0

    def place(self, positions: Integers, size: int, label_codes: Floats, classes: int = 1) -> None:
        super().place(positions, size, label_codes, classes)
        if self.family.classifies or self.family.needs_time:
            self.all.target = label_codes[self.given_target.astype(np.int64)]
            self.__dict__.pop("sample", None)
        if self.held is not None:
            self.held.place(positions, size, label_codes, classes)

    def is_large(self) -> bool:
        return self.cells > LARGE_CELLS and self.stride > 1 and self.family.is_sampled

    @property
    def stride(self) -> int:
        """Of the sample. It is odd, so that rows that alternate between two kinds give both."""
        return (self.rows // max(_SAMPLE_ROWS, 200 * self.cells // self.rows)) | 1

    @cached_property
    def sample(self) -> Rows:
        """Taken at a stride, which is fair to sorted data too. All rows, unless the site is large."""
        return self.all.take(np.arange(0, self.rows, self.stride)) if self.is_large() else self.all

    def _subgradient(self, model: Floats, batched: bool) -> tuple[float, Floats]:
        rows = self.all
        if batched and self.is_large():
            self.batches += 1
            parts = max(self.rows // _BATCH_ROWS, 1)
            rows = rows.take(slice(int(self.batches * 0.6180339887 % 1 * parts), None, parts))
        self.passes += len(rows) / self.rows
        losses, derivatives = self.family.over(rows).at(rows.scores(shifted(model, self.centre)), rows.target)
        return float(losses @ rows.shares), recentred(rows.gradient(derivatives), self.centre)

    def fitted_family(self, rows: Rows) -> Family:
        """For these rows, at the nuisance parameter that the present program last tried."""
        return self.family.with_nuisance(self.memory.get(NUISANCE, self.family.nuisance)).over(rows)

    # Between the job's coordinates about a centre that all sites share, and this site's own

    def scores(self, rows: Rows, model: Floats) -> Floats:
        """Large terms cancel here, as with two timestamps, and each site would round them its own way."""
        return rows.scores(precisely_shifted(self.narrow(model), self.centre))

    def offset_from(self, centre: Floats) -> Floats:
        """What turns this site's centred features into the job's. A feature that it lacks is 0 here."""
        if self.index is None or not len(self.centre):
            return apart(self.centre, centre)
        own = np.zeros(self.size // self.classes - 1)
        own[self.positions] = self.centre
        return apart(own, centre)

    def from_centre(self, move: Floats, centre: Floats) -> Floats:
        """A move for the job's features less `centre`, as `Rows.times` takes it."""
        return self.narrow(shifted(move, self.offset_from(centre)))

    def to_centre(self, gradient: Floats, centre: Floats) -> Floats:
        """What `Rows.gradient` gives, for the job's features less `centre`."""
        return recentred(self.widen(gradient), self.offset_from(centre))

    def gram(self, gram_of: GramOf, values: Floats, centre: Floats, axes: Floats | None = None) -> Floats:
        """`gram_of` these values, for the job's features less `centre`, or along `axes` in those."""
        offset = self.offset_from(centre)
        if self.index is None:
            return gram_of(values, offset, axes)
        lacking = offset.copy()
        if len(offset):
            lacking[self.positions] = 0.0
            offset = offset[self.positions]
        if axes is not None:
            own_axes = np.array([self.narrow(shifted(axis, lacking)) for axis in axes])
            return gram_of(values, offset, own_axes)
        half = recentred(self.widen(gram_of(values, offset, None)), lacking)
        return recentred(self.widen(half.T), lacking)
