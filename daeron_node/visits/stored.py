"""Stored sums stand in for the sites: they give the totals that Newton's step asks for, in any frame."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats, Integers
from daeron_node.model.factors import apart, recentred, shifted
from daeron_node.model.families.base import Smoothing
from daeron_node.programs.curvature import Curvature, Frame, factorise
from daeron_node.programs.fit import Direction, Position
from daeron_node.programs.newton import newton_direction
from daeron_node.programs.problem import Problem
from daeron_node.protocol.summaries import Gram, Quadratic
from daeron_node.questions.base import from_triangle, to_triangle
from daeron_node.questions.expand import Expand

_MOST_FRAMES = 4


class Seat(NamedTuple):
    """A site's place in the job."""

    share: float  # of all the weight
    places: Integers  # of its coordinates in a model
    size: int  # of a model

    def widen(self, own: Floats) -> Floats:
        wide = np.zeros((*own.shape[:-1], self.size))
        wide[..., self.places] = own
        return wide

    def offset(self, own_centre: Floats, centre: Floats) -> Floats:
        """What turns the site's centred features into the job's. A feature that it lacks is 0 there."""
        return apart(self.widen(np.append(0.0, own_centre))[1:], centre)

    def to_centre(self, gradient: Floats, own_centre: Floats, centre: Floats) -> Floats:
        return recentred(self.widen(gradient), self.offset(own_centre, centre))

    def gram_in(self, gram: Gram, centre: Floats, axes: Floats | None) -> Floats:
        matrix = from_triangle(gram.triangle)
        if gram.frame is None and axes is None:
            return self.to_centre(self.to_centre(matrix, gram.centre, centre).T, gram.centre, centre)
        frame = np.eye(len(matrix)) if gram.frame is None else gram.frame
        turned = self.to_centre(frame, gram.centre, centre)
        turned = turned if axes is None else turned @ axes.T
        return np.asarray(turned.T @ matrix @ turned)


def times(gram: Gram, move: Floats) -> Floats:
    """`move` is for the features less the Gram matrix's centre, and so is the product."""
    matrix = from_triangle(gram.triangle)
    return matrix @ move if gram.frame is None else matrix @ (gram.frame @ move) @ gram.frame


def squared_length(gram: Gram, move: Floats) -> float:
    """`move` is for the features as they are."""
    centred = shifted(move, gram.centre)
    return max(float(centred @ times(gram, centred)), 0.0)


def mass(gram: Gram) -> float:
    """The curvature along the intercept."""
    return squared_length(gram, np.eye(1, len(gram.centre) + 1)[0])


class Term(NamedTuple):
    """A site's quadratic. `damping` is the share of the curvature that is taken from `safe` instead."""

    seat: Seat
    quadratic: Quadratic
    safe: Gram | None = None
    damping: float = 0.0

    def grams(self) -> list[tuple[float, Gram]]:
        """With their weights in the total."""
        share, own = self.seat.share, self.quadratic.curvature
        if self.safe is None or not self.damping:
            return [(share, own)]
        return [(share * (1 - self.damping), own), (share * self.damping, self.safe)]

    def move_to(self, model: Floats) -> Floats:
        return model[self.seat.places] - self.quadratic.point

    def at(self, model: Floats, centre: Floats) -> tuple[float, Floats]:
        """Its part of the total loss and of the total gradient."""
        seat, quadratic, move = self.seat, self.quadratic, self.move_to(model)
        own_centre = quadratic.curvature.centre
        loss = seat.share * (quadratic.loss + float(quadratic.gradient @ shifted(move, own_centre)))
        gradient = seat.share * seat.to_centre(quadratic.gradient, own_centre, centre)
        for weight, gram in self.grams():
            centred = shifted(move, gram.centre)
            change = weight * times(gram, centred)
            loss += float(centred @ change) / 2
            gradient += seat.to_centre(change, gram.centre, centre)
        return loss, gradient


def total_at(terms: Sequence[Term], model: Floats, centre: Floats = NO_VECTOR) -> tuple[float, Floats]:
    parts = [term.at(model, centre) for term in terms]
    return max(sum(loss for loss, _ in parts), 0.0), np.sum([gradient for _, gradient in parts], axis=0)


def total_gram(parts: Sequence[tuple[Seat, float, Gram]], centre: Floats, axes: Floats | None) -> Floats:
    """A triangle of the sum of the Gram matrices, each times its weight."""
    side = parts[0][0].size if axes is None else len(axes)
    total = np.zeros((side, side))
    for seat, weight, gram in parts:
        total += weight * seat.gram_in(gram, centre, axes)
    return to_triangle(total)


def curvature_of(problem: Problem, terms: Sequence[Term]) -> Curvature:
    parts = [(term.seat, weight, gram) for term in terms for weight, gram in term.grams()]
    centre = NO_VECTOR
    if problem.settings.intercept:
        masses = np.array([weight * mass(gram) for _, weight, gram in parts]) + 1e-300
        centre = (
            masses / masses.sum() @ np.array([seat.offset(gram.centre, centre) for seat, _, gram in parts])
        )
    frame = Frame(centre)
    for _ in range(_MOST_FRAMES):
        curvature = factorise(problem, frame, total_gram(parts, frame.centre, frame.axes))
        if curvature.is_sharp:
            break
        frame = curvature.next_frame
    return curvature


def position(problem: Problem, model: Floats, centre: Floats, loss: float, gradient: Floats) -> Position:
    asked = Expand(model, problem.census.weight, centre, Smoothing(), curvature=False)
    return Position(asked, asked.blank()._replace(loss=loss, gradient=gradient))


def step(problem: Problem, terms: Sequence[Term], curvature: Curvature, start: Floats) -> Direction:
    """To the least of the terms' sum and the penalty."""
    centre = curvature.geometry.centre
    here = position(problem, start, centre, *total_at(terms, start, centre))
    return newton_direction(problem, here, curvature.geometry)


def minimum(
    problem: Problem, terms: Sequence[Term], start: Floats, curvature: Curvature | None = None
) -> Floats:
    curvature = curvature or curvature_of(problem, terms)
    return curvature.geometry.after(start, step(problem, terms, curvature, start).move)
