"""Summaries of format 1, which held one factor of each curvature."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Matrix, Vector
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.summaries import Expansion, Gram, Quadratic, Summary


class FirstQuadratic(NamedTuple):
    point: Vector
    loss: float
    gradient: Vector
    centre: Vector  # empty for zeros
    factor: Matrix


class FirstExpansion(NamedTuple):
    quadratic: FirstQuadratic
    basis: Vector
    width: float
    bias: float
    residual: float


class FirstSummary(NamedTuple):
    number: int
    rows: int
    weight: float
    schema: Schema
    signs: Vector
    moments: FirstQuadratic
    expansion: FirstExpansion | None


class FirstKept(NamedTuple):
    name: str
    time: float
    summary: FirstSummary
    settings: Settings


def upgraded(first: FirstSummary) -> Summary:
    expansion = None
    if (near := first.expansion) is not None:
        quadratic = _quadratic(near.quadratic)
        no_widening = np.zeros(len(near.basis))
        expansion = Expansion(quadratic, quadratic.curvature, near.basis, near.width, near.bias, no_widening)
    moments = _quadratic(first.moments)
    return Summary(
        first.number,
        first.rows,
        first.weight,
        first.schema,
        first.signs,
        moments,
        expansion,
        first.weight % 1 > 0,
    )


def _quadratic(first: FirstQuadratic) -> Quadratic:
    """Rows that are whitened by their own factor have the identity as their Gram matrix."""
    centre = first.centre if len(first.centre) else np.zeros(len(first.point[1:]))
    identity = np.eye(len(first.factor))[np.tril_indices(len(first.factor))]
    return Quadratic(first.point, first.loss, first.gradient, Gram(centre, identity, first.factor))
