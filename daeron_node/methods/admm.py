"""Relaxed ADMM with one variable z for each end of a link, so that links can come and go.

    x_i  = argmin f_i(x) + rho degree_i |x|^2 / 2 - x . sum_j z_ij
    z_ij = (1 - alpha) z_ij + alpha (2 rho x_j - z_ji)

The penalty rho is 1 over the step size. A new link starts at rho x_i, which pulls the node nowhere.
"""

from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.methods.public import Message, Method
from daeron_node.model.lbfgs import Pair, inverse_times


class OpenADMM(Method):
    relaxation = 0.5  # alpha; this one is the classical ADMM
    inner_steps = 3  # subgradients for each minimisation, which starts from the last one's result

    def start(self) -> None:
        self.rho, self.z = 1 / self.step_size, dict[str, Floats]()

    def meet(self) -> None:
        self.z = {name: self.z.get(name, self.rho * self.x) for name in self.neighbours}
        self.at_x = self.evaluate(self.x)
        self.step()

    def send(self, neighbour: str) -> Message:
        return 2 * self.rho * self.x - self.z[neighbour]

    def receive(self, neighbour: str, *arrays: Any) -> None:
        self.z[neighbour] = (1 - self.relaxation) * self.z[neighbour] + self.relaxation * arrays[0]

    def step(self) -> None:
        # Alone, a node runs the proximal point method.
        links = list(self.z.values()) or [self.rho * self.x]
        self._minimise(np.mean(links, axis=0) / self.rho, self.rho * len(links))

    def _minimise(self, centre: Floats, weight: float) -> None:
        """Of f(x) + weight |x - centre|^2 / 2, by L-BFGS. A trial that fails still teaches it curvature."""

        def total(x: Floats, found: tuple[float, Floats]) -> tuple[float, Floats]:
            return found[0] + weight * float((x - centre) @ (x - centre)) / 2, found[1] + weight * (
                x - centre
            )

        (value, gradient), length = total(self.x, self.at_x), 1.0
        pairs: list[Pair] = []
        for _ in range(self.inner_steps):
            move = -length * inverse_times(gradient, pairs, lambda vector: vector / weight)
            found = self.evaluate(self.x + move)
            new_value, new_gradient = total(self.x + move, found)
            if move @ (new_gradient - gradient) > 0:
                pairs.append(Pair.of(move, new_gradient - gradient))
            # Near the minimum, values differ by less than their rounding.
            if new_value <= value + 1e-14 * abs(value):
                self.x, self.at_x, value, gradient, length = (
                    self.x + move,
                    found,
                    new_value,
                    new_gradient,
                    1.0,
                )
            else:
                length *= 0.7
