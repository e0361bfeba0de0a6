"""Questions about a site's columns, before any model: counts below thresholds, and moments."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Indices, Matrix, Vector
from daeron_node.formula.basis import Basis
from daeron_node.formula.curves import orthogonal_polynomials
from daeron_node.limits import MAX_DEGREE
from daeron_node.questions.base import expect
from daeron_node.shards.samples import FormulaSamples, Samples


def samples_at(site: object) -> Samples:
    if not isinstance(site, Samples):
        raise ValueError("this question is about a table's columns")
    return site


class Below(NamedTuple):
    rows: Floats  # in the shape of the thresholds


class CountBelow(NamedTuple):
    samples: Indices
    thresholds: Matrix  # a row for each sample

    def blank(self) -> Below:
        return Below(np.zeros(self.thresholds.shape))

    def answer(self, site: object) -> Below:
        below = self.blank()
        for row, number in enumerate(self.samples.tolist()):
            below.rows[row] = np.searchsorted(samples_at(site).sample(number), self.thresholds[row])
        return below

    def check(self, size: int, classes: int) -> None:
        expect(len(self.samples) == len(self.thresholds), "each sample needs its thresholds")


class Powers(NamedTuple):
    rows: Floats
    deviations: Floats
    squares: Floats


class Deviate(NamedTuple):
    """Sums of each sample's deviations from its centre."""

    samples: Indices
    centres: Vector

    def blank(self) -> Powers:
        return Powers(*np.zeros((3, len(self.samples))))

    def answer(self, site: object) -> Powers:
        powers = self.blank()
        for at, number in enumerate(self.samples.tolist()):
            deviations = samples_at(site).sample(number) - self.centres[at]
            powers.rows[at] = len(deviations)
            powers.deviations[at] = deviations.sum()
            powers.squares[at] = deviations @ deviations
        return powers

    def check(self, size: int, classes: int) -> None:
        expect(len(self.samples) == len(self.centres), "each sample needs its centre")


class PolynomialSums(NamedTuple):
    squares: float
    moment: float  # of the squares, about the first centre


class ExtendPolynomial(NamedTuple):
    """About the next orthogonal polynomial, before it is scaled."""

    sample: int
    centres: tuple[float, ...]
    scales: tuple[float, ...]

    def blank(self) -> PolynomialSums:
        return PolynomialSums(0.0, 0.0)

    def answer(self, site: object) -> PolynomialSums:
        x = samples_at(site).sample(self.sample)
        squares = orthogonal_polynomials(x, self.centres, (*self.scales, 1.0))[:, -1] ** 2
        return PolynomialSums(float(squares.sum()), float(squares @ (x - self.centres[0])))

    def check(self, size: int, classes: int) -> None:
        expect(0 < len(self.centres) == len(self.scales) <= MAX_DEGREE, "the polynomial is malformed")
        expect(min(self.scales) > 0, "a scale must be positive")


class Adopted(NamedTuple):
    rows: float  # that the fit would use


class Adopt(NamedTuple):
    """Tells the sites a formula's constants so far."""

    basis: Basis

    def blank(self) -> Adopted:
        return Adopted(0.0)

    def answer(self, site: object) -> Adopted:
        if not isinstance(site, FormulaSamples):
            raise ValueError("this question is about a formula")
        site.adopt(self.basis)
        return Adopted(float(len(site.sample(len(self.basis)))))

    def check(self, size: int, classes: int) -> None:
        """The site checks the constants against its own formula."""


ABOUT_SAMPLES = (Adopt, CountBelow, Deviate, ExtendPolynomial)
