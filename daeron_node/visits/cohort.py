"""A set of sites, and the rough model that their moments give without any visit more."""

import hashlib
from functools import reduce

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.model.families import make_family
from daeron_node.model.families.quantile import Kinked
from daeron_node.model.penalty import Penalty
from daeron_node.programs.problem import Problem
from daeron_node.protocol.codec import pack
from daeron_node.protocol.coordinates import pinned_coordinates, translate, with_references
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import dimension
from daeron_node.protocol.summaries import Quadratic, Summary
from daeron_node.questions.survey import Survey
from daeron_node.sums.sites import label_codes
from daeron_node.visits.stored import Seat, Term, curvature_of, minimum, times, total_at


def moments_of(summary: Summary) -> bytes:
    """The same for as long as the site's rows are."""
    return pack(summary._replace(number=0, expansion=None, certificates=()))


class Cohort:
    """Raises InputError if the sites' columns don't fit each other."""

    def __init__(self, settings: Settings, summaries: dict[str, Summary]) -> None:
        self.schema = schema = reduce(merge, (summary.schema for summary in summaries.values()))
        size = dimension(schema)
        weight = sum(summary.weight for summary in summaries.values())
        self.seats = {
            name: Seat(each.weight / weight, np.append(0, positions(each.schema, schema) + 1), size)
            for name, each in summaries.items()
        }
        digest = hashlib.sha256()
        for name, summary in summaries.items():
            digest.update(name.encode() + b"/" + moments_of(summary))
        self.digest = digest.digest()[:16]
        census = (
            Survey(size - 1)
            .blank()
            ._replace(
                sites=len(summaries),
                fractional_sites=sum(summary.has_fractional_weights for summary in summaries.values()),
                rows=sum(summary.rows for summary in summaries.values()),
                weight=weight,
            )
        )
        family, pinned = make_family(settings), pinned_coordinates(settings, schema)
        self.problem = Problem(settings, schema, family, Penalty(settings), pinned, census)
        moments = {
            name: Term(self.seats[name], self._with_our_labels(each)) for name, each in summaries.items()
        }
        squares = sum(term.seat.share * term.quadratic.loss for term in moments.values())
        spread = (2 * squares) ** 0.5 or 1.0
        self.rounding = 1e-13 * family.kink * spread or 1e-14 * squares  # of a loss that is 0
        self.scale = 1.0  # for a loss with a kink, the size of the least-squares residuals
        self.rough = self._parabolas(moments, family, spread) if isinstance(family, Kinked) else moments
        self.basis = self._minimum(self.rough)
        self.rough_loss = total_at(list(self.rough.values()), self.basis)[0]

    def has_our_labels(self, summary: Summary) -> bool:
        return np.array_equal(summary.signs, label_codes(summary.schema, self.schema))

    def placed(self, model: Floats, schema: Schema) -> Floats:
        """A model of other columns, in ours."""
        ours = with_references(translate(model, schema, self.schema), self.problem.settings, self.schema)
        return self.problem.penalty.snap(ours)

    def _with_our_labels(self, summary: Summary) -> Quadratic:
        """The first sites may have had one class, and taken it for the other."""
        moments = summary.moments
        if self.has_our_labels(summary):
            return moments
        return moments._replace(point=-moments.point, gradient=-moments.gradient)

    def _minimum(self, by_site: dict[str, Term]) -> Floats:
        """Two steps, since the first starts so far off that it may lack some digits."""
        problem, terms = self.problem, list(by_site.values())
        curvature = curvature_of(problem, terms)
        model = problem.penalty.snap(np.zeros(problem.size))
        return minimum(problem, terms, minimum(problem, terms, model, curvature), curvature)

    def _parabolas(self, moments: dict[str, Term], family: Kinked, spread: float) -> dict[str, Term]:
        """Bounds each kink by a parabola, as IRLS does, at the size of the least-squares residuals."""
        model = self._minimum({name: _parabola(term, family, spread, 0.0) for name, term in moments.items()})
        self.scale = max((2 * total_at(list(moments.values()), model)[0]) ** 0.5, 1e-7 * spread)
        tilt = 0.0 if family.classifies else float(family.tilt(NO_VECTOR))
        return {name: _parabola(term, family, self.scale, tilt) for name, term in moments.items()}


def _parabola(squared: Term, family: Kinked, scale: float, tilt: float) -> Term:
    quadratic, gram = squared.quadratic, squared.quadratic.curvature
    scale = max(scale, family.least_width)
    curvature = family.kink / scale
    floor = family.kink * (scale - family.least_width) / 2
    mean_row = times(gram, np.eye(1, len(quadratic.point))[0])
    return squared._replace(
        quadratic=quadratic._replace(
            loss=curvature * quadratic.loss + floor + tilt * float(quadratic.gradient[0]),
            gradient=curvature * quadratic.gradient + tilt * mean_row,
            curvature=gram._replace(triangle=curvature * gram.triangle),
        )
    )
