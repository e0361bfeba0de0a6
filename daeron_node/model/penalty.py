"""The part of the objective that no row has a share in: L1, L2 and the constraint."""

import math
from typing import Protocol

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.constraints import FREE, parse_constraint


class PenaltyOptions(Protocol):
    """The settings that choose a penalty."""

    @property
    def l1(self) -> float: ...
    @property
    def l2(self) -> float: ...
    @property
    def tune(self) -> str: ...
    @property
    def constraint(self) -> str: ...


def soft_threshold(values: Floats, by: Floats | float) -> Floats:
    return values - np.minimum(np.maximum(values, -by), by)


class Penalty:
    """A model starts with its intercepts, which nothing here touches."""

    def __init__(self, settings: PenaltyOptions, intercepts: int = 1, tuned: float = 0.0) -> None:
        """`tuned` is the strength of the penalty that is "auto"."""
        self.tuned = tuned
        self.l1 = tuned if settings.tune == "l1" else settings.l1
        self.l2 = tuned if settings.tune == "l2" else settings.l2
        self.constraint = parse_constraint(settings.constraint)
        self.intercepts, self.coefficients = intercepts, slice(intercepts, None)
        self.smooth = not self.l1 and self.constraint == FREE
        self.absent = self.smooth and not self.l2

    def __call__(self, model: Floats) -> float:
        if not (self.l1 or self.l2):
            return 0.0
        x = model[self.coefficients]
        return self.l1 * float(np.abs(x).sum()) + 0.5 * self.l2 * float(x @ x)

    def change(self, model: Floats, move: Floats) -> float:
        return float(self.changes(model, move, (1.0,))[0])

    def changes(self, model: Floats, move: Floats, lengths: tuple[float, ...]) -> Floats:
        """`change`, for each of these multiples of the move."""
        x, by, shares = model[self.coefficients], move[self.coefficients], np.array(lengths)
        found = self.l2 * shares * (x @ by + shares * (by @ by) / 2) if self.l2 else 0 * shares
        if self.l1:
            x, by = x[by != 0], by[by != 0]
            found += [self.l1 * float((np.abs(x + length * by) - np.abs(x)).sum()) for length in lengths]
        return np.asarray(found)

    def on_coefficients(self, value: float, size: int, otherwise: float = 0.0) -> Floats:
        values = np.full(size, float(value))
        values[: self.intercepts] = otherwise
        return values

    def with_ridge(self, gradient: Floats, model: Floats) -> Floats:
        """The gradient of the loss and the L2 penalty together."""
        return gradient + self.on_coefficients(self.l2, len(model)) * model if self.l2 else gradient

    def snap(self, model: Floats) -> Floats:
        """A feasible model, which differs from a nearly feasible one by rounding alone."""
        if self.constraint == FREE:
            return model
        return np.append(model[: self.intercepts], self.constraint.snap(model[self.coefficients]))

    def duality_gap(
        self, model: Floats, gradient: Floats, rounding: Floats, loss: float, gap: float
    ) -> float:
        """The whole gap of a dual point with this `gradient`, whose rows' part is `gap`. Infinite if it is
        not feasible. Each entry of the gradient is taken to be known only up to `rounding`."""
        head = slice(self.intercepts)
        if (np.abs(gradient[head]) > rounding[head]).any():
            return math.inf
        x, rounding = model[self.coefficients], rounding[self.coefficients]
        pull = gradient[self.coefficients] + self.l2 * x
        lower, upper, total, radius = self.constraint
        if self.smooth and self.l2:
            excess = soft_threshold(pull, rounding)
            return gap + float(excess @ excess) / (2 * self.l2)
        if radius is not None:
            trust = x / np.maximum(rounding, 1e-8 * rounding.max() + 1e-300)
            trust = (trust / max(float(np.abs(trust).max()), 1e-300)) ** 2 / np.where(x == 0, 1.0, x)
            multiplier = max(-float(trust @ pull) / (float(trust @ x) or 1.0), 0.0)
            return gap + min(self._on_ball(x, pull, rounding, radius, by) for by in (0.0, multiplier))
        if total is not None:
            surest = int(np.where(x > 0, rounding, np.inf).argmin())
            excess = soft_threshold(pull - pull[surest], rounding + rounding[surest])
            return gap + float(np.maximum(excess, 0) @ x) + total * max(-float(excess.min()), 0.0)
        # What raising or lowering a coefficient would gain at first, for each unit.
        rise = np.maximum(-pull - np.where(x >= 0, self.l1, -self.l1) - rounding, 0) * (x < upper)
        fall = np.maximum(pull - np.where(x <= 0, self.l1, -self.l1) - rounding, 0) * (x > lower)
        gains, room = rise + fall, np.where(rise > 0, upper - x, x - lower)
        if not gains.any():
            return gap
        bounds = gains * np.where(gains > 0, room, 0.0)
        if self.l2:
            bounds = np.minimum(bounds, gains * gains / (2 * self.l2))
        found = gap + float(bounds.sum())
        if self.l1 and not self.l2:
            found = min(found, self._by_scaling(x, pull, rounding, loss, gap))
        return found

    def _on_ball(self, x: Floats, pull: Floats, rounding: Floats, radius: float, multiplier: float) -> float:
        rest = float(np.linalg.norm(soft_threshold(pull + multiplier * x, rounding)))
        bound = min(2 * radius * rest, rest**2 / (2 * (self.l2 + multiplier) or 1e-300))
        return bound + multiplier * max(radius**2 - float(x @ x), 0.0) / 2

    def _by_scaling(self, x: Floats, pull: Floats, rounding: Floats, loss: float, gap: float) -> float:
        """Shrinks the dual point into the L1 penalty's box. The rows' gap is convex, and at 0 is the loss."""
        pull = soft_threshold(pull, rounding)
        scale = min(self.l1 / (float(np.abs(pull).max()) or self.l1), 1.0)
        return scale * gap + (1 - scale) * loss + float((self.l1 * np.abs(x) + scale * pull * x).sum())
