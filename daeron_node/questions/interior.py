"""The rows' part of an interior point method for a loss with a kink. Their dual variables stay at the sites.

`Linearise` sets up Newton's equations, which have one unknown for each row: the change of its derivative.
Conjugate gradients solve them, with a `Search` and an `Advance` for each iteration. Moves and sums are for
features less the centre, and sums are means over all rows.
"""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Indices, Integers, Matrix, Vector
from daeron_node.model.barrier import Barrier
from daeron_node.model.families.quantile import Kinked
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import Objective
from daeron_node.model.splits import FOLDS
from daeron_node.questions.base import expect, linear, to_triangle, triangle_length
from daeron_node.questions.outline import MOST_NUMBERS, WeightedColumns
from daeron_node.questions.walk import Walk

# The bins in which rows are counted by how soon a move takes them out of range
SPEEDS = 2.0 ** (np.arange(-2, 400) / 16)


class Equations:
    """What a site remembers from one question to the next."""

    barrier: Barrier
    move: Barrier  # of the barrier, for the solution so far
    height: float
    head: Integers
    excess: Floats
    inverse_diagonal: Floats  # of the preconditioner; 0 for a row that is left out
    solution: Floats
    residuals: Floats
    direction: Floats

    def __init__(self, site: LinearObjective, asked: "Linearise") -> None:
        self.site = site
        self.centre = asked.centre
        self.rows = Walk.of(site, asked.fold).all
        self.share = site.weight / asked.weight
        self.shares = self.share * self.rows.shares

    @classmethod
    def of(cls, objective: Objective) -> "Equations":
        expect(cls in objective.memory, "no equations have been set up")
        equations: Equations = objective.memory[cls]
        return equations

    def times(self, move: Floats) -> Floats:
        self.site.passes += 0.5
        return self.rows.times(self.site.from_centre(move, self.centre))

    def sums(self, values: Floats) -> Floats:
        self.site.passes += 0.5
        return self.share * self.site.to_centre(self.rows.gradient(values), self.centre)

    def head_pull(self) -> Floats:
        return self.sums(self.residuals * self.inverse_diagonal)[self.head]


class Linearised(NamedTuple):
    loss: float  # at the candidate
    held_loss: float
    dual_gradients: (
        Matrix  # the derivatives times the rows: a line for the positive ones, and one for the rest
    )
    dual_values: Vector  # the same, times the candidate's residuals
    gram: Vector  # a triangle of the head's curvature, by the preconditioner's weights
    diagonal: Vector  # of all columns, by those weights
    head_pull: Vector


class Linearise(NamedTuple):
    weight: float  # of all sites
    centre: Vector
    fold: int
    lengths: tuple[float, float] | None  # primal and dual, of the last move. None starts on the central path.
    point: Vector
    candidate: Vector  # the point with its zeros made exact
    height: float  # to aim for
    head: Indices  # the columns that the preconditioner treats exactly
    softness: Vector  # the penalty's, for each of the others
    move: Vector  # of those others, if no derivative changed

    def blank(self) -> Linearised:
        size, head = len(self.point), len(self.head)
        gram = np.zeros(triangle_length(head))
        return Linearised(0.0, 0.0, np.zeros((2, size)), np.zeros(2), gram, np.zeros(size), np.zeros(head))

    def check(self, size: int, classes: int) -> None:
        lengths = {len(vector) for vector in (self.point, self.candidate, self.softness, self.move)}
        expect(classes == 1 and lengths == {size}, "a point doesn't fit the model")
        expect(len(self.centre) in (0, size - 1), "a centre doesn't fit the model")
        expect(self.weight > 0 and self.fold <= FOLDS and self.height > 0, "no such rows")
        is_distinct = len(np.unique(self.head)) == len(self.head)
        expect(is_distinct and self.head.max(initial=0) < size, "no such coordinates")
        expect(triangle_length(len(self.head)) <= MOST_NUMBERS, "the head is too large")

    def answer(self, objective: Objective) -> Linearised:
        site = linear(objective)
        family = site.family
        if not isinstance(family, Kinked):
            raise ValueError("this question is for a loss with a kink")
        equations = Equations(site, self) if self.lengths is None else Equations.of(site)
        site.memory[Equations] = equations
        rows, shares = equations.rows, equations.shares
        residuals = site.scores(rows, self.point) - rows.target
        if self.lengths is None:
            barrier = Barrier.centred(residuals, family.kink, self.height)
        else:
            barrier = equations.barrier.after(equations.move, *self.lengths)
        tail = rows.design.square_times(site.narrow(self.softness)[1:])
        equations.barrier = barrier
        equations.height = self.height
        equations.head = self.head
        equations.excess = barrier.excess(residuals, self.height)
        equations.inverse_diagonal = (shares > 0) / (barrier.softness + shares * tail)
        equations.solution = equations.direction = np.zeros(len(rows))
        equations.residuals = equations.excess + equations.times(self.move)

        scores = site.scores(rows, self.candidate)
        losses = family.at(scores, rows.target)[0]
        dual = family.duality(scores, rows.target, barrier.derivatives + family.tilt(rows.target))[0]
        by_sign = np.maximum(dual, 0), np.minimum(dual, 0)
        columns = WeightedColumns(site, shares * equations.inverse_diagonal, self.centre)
        site.passes += 2
        return Linearised(
            loss=float(losses @ shares),
            held_loss=equations.share * Walk.of(site, self.fold).held_loss(rows, scores, losses),
            dual_gradients=np.array([equations.sums(part) for part in by_sign]),
            dual_values=np.array([(part * shares) @ (scores - rows.target) for part in by_sign]),
            gram=to_triangle(columns.cross(self.head, self.head)),
            diagonal=columns.squares(),
            head_pull=equations.head_pull(),
        )


class Searched(NamedTuple):
    sums: Vector  # of the direction times the rows
    softness: float  # of the rows along it


class Search(NamedTuple):
    """The next direction: the preconditioned residuals, and a share of the last."""

    head_move: Vector  # 0 outside the head
    momentum: float

    def blank(self) -> Searched:
        return Searched(np.zeros(len(self.head_move)), 0.0)

    def check(self, size: int, classes: int) -> None:
        expect(len(self.head_move) == size, "a move doesn't fit the model")

    def answer(self, objective: Objective) -> Searched:
        equations = Equations.of(objective)
        residuals = equations.residuals + equations.times(self.head_move)
        direction = residuals * equations.inverse_diagonal + self.momentum * equations.direction
        equations.direction = direction
        softness = float((direction**2 * equations.barrier.softness) @ equations.shares)
        return Searched(equations.sums(direction), softness)


class Advanced(NamedTuple):
    head_pull: Vector
    squares: float  # of the residuals, by the preconditioner's weights
    error: float  # their squares by the true curvature. It is what they do to the heights, times the height.
    primal_speeds: Vector  # counts of rows
    dual_speeds: Vector
    heights: Matrix  # as `Barrier.heights` gives them


class Advance(NamedTuple):
    """Along the direction."""

    length: float
    move: Vector  # of the model, after that
    head_size: int

    def blank(self) -> Advanced:
        counts = np.zeros(len(SPEEDS) + 1)
        return Advanced(np.zeros(self.head_size), 0.0, 0.0, counts, counts, np.zeros((2, 2)))

    def check(self, size: int, classes: int) -> None:
        expect(len(self.move) == size and self.head_size <= size, "a move doesn't fit the model")

    def answer(self, objective: Objective) -> Advanced:
        equations = Equations.of(objective)
        expect(self.head_size == len(equations.head), "the head has changed")
        barrier, shares = equations.barrier, equations.shares
        softness = barrier.softness
        equations.solution = equations.solution + self.length * equations.direction
        equations.residuals = equations.excess + equations.times(self.move) - softness * equations.solution
        equations.move = barrier.move(equations.solution, equations.height)
        squares = shares * equations.residuals**2
        primal, dual = barrier.speeds(equations.move)
        return Advanced(
            head_pull=equations.head_pull(),
            squares=float(squares @ equations.inverse_diagonal),
            error=float((squares / softness).sum()),
            primal_speeds=count_speeds(primal),
            dual_speeds=count_speeds(dual),
            heights=barrier.heights(equations.move, shares),
        )


def count_speeds(speeds: Floats) -> Floats:
    """Those up to each of `SPEEDS`, and past the last. The many slow ones are left out."""
    fast = speeds[~(speeds <= SPEEDS[0])]
    return np.bincount(np.searchsorted(SPEEDS, fast), minlength=len(SPEEDS) + 1).astype(float)
