"""Constraint sets. They bind the coefficients, in the user's units, and never the intercept."""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError

FORMS = "box:LOW,HIGH, nonnegative, ball:RADIUS, simplex or simplex:TOTAL"


class Constraint(NamedTuple):
    lower: float = -math.inf
    upper: float = math.inf
    total: float | None = None  # a simplex: the coefficients add up to this
    radius: float | None = None

    def snap(self, coefficients: Floats) -> Floats:
        """A feasible point, which differs from a nearly feasible one by rounding alone."""
        snapped: Floats = np.minimum(np.maximum(coefficients, self.lower), self.upper)
        if self.total is not None:
            present = snapped.sum()
            return snapped * (self.total / present) if present else snapped + self.total / len(snapped)
        if self.radius is not None and (length := float(np.linalg.norm(snapped))) > self.radius:
            return snapped * (self.radius / length * (1 - 1e-15))
        return snapped


FREE = Constraint()


def parse_constraint(text: str) -> Constraint:
    kind, _, arguments = text.partition(":")
    try:
        numbers = [float(number) for number in arguments.split(",")] if arguments else []
    except ValueError:
        numbers = [math.nan]
    match kind, numbers:
        case "", []:
            return FREE
        case "nonnegative", []:
            return Constraint(lower=0.0)
        case "box", [low, high] if low < high:
            return Constraint(low, high)
        case "ball", [radius] if 0 < radius < math.inf:
            return Constraint(radius=radius)
        case "simplex", []:
            return Constraint(lower=0.0, total=1.0)
        case "simplex", [total] if 0 < total < math.inf:
            return Constraint(lower=0.0, total=total)
    raise InputError(f"--constraint {text!r} is not one of {FORMS}, with LOW below HIGH and sizes above 0")
