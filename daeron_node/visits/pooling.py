"""One model from the sites' summaries, by incremental Newton steps: a visit replaces one term of a sum of
quadratics, and the model is the sum's minimum.

A site's term is its expansion, or else its moments. An expansion holds only near the model that it was made
at, so it is set aside when other sites have come or gone and moved the moments' own model far.
"""

import math

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.protocol.settings import why_no_errors
from daeron_node.protocol.state import Incumbent, Snapshot
from daeron_node.protocol.statistics import Statistics
from daeron_node.protocol.summaries import Claim, Expansion, Line, Measured, Summary, SummaryRequest
from daeron_node.visits.claims import Checked, read_claims, trial_of
from daeron_node.visits.cohort import Cohort
from daeron_node.visits.errors import with_errors
from daeron_node.visits.stored import Term, curvature_of, mass, minimum, squared_length, step, total_at

MOST_EXCHANGES = 16  # of one visit; the absent sites' summaries limit what more could gain
_FAR = 0.05  # of the loss
_FIRST_DAMPING = 0.35
_WIDEST = 0.3  # the smoothing, as a share of the least-squares residuals
_NARROWEST = 1e-7
_NARROWING = 3.0  # in one lap
_AT_REST = 0.01  # the smoothing of expansions about an exact model
_WIDTH_OVER_LAG = 1.8
_DAMPING_PER_LAG = 0.12  # and less for a lag under the width, or flat directions would only creep


class Pooled:
    """What one set of summaries says: the model, its proof, and what to ask each site for next."""

    def __init__(self, cohort: Cohort, summaries: dict[str, Summary]) -> None:
        self.cohort = cohort
        self.problem = problem = cohort.problem
        self.summaries = summaries
        self.has_errors = not why_no_errors(problem.settings, problem.size)
        self.has_sandwich = problem.settings.errors == "robust" or problem.has_sampling_weights
        # The moments of the squared error are the loss itself, and lack only the sandwich's filling.
        self.is_exact = problem.family.is_quadratic and not (self.has_errors and self.has_sandwich)
        self.near = {} if self.is_exact else self._holding()
        self.ledger = read_claims(cohort, summaries)
        self.damping = dict.fromkeys(self.near, _FIRST_DAMPING)
        self.model = cohort.basis
        self.lags: dict[str, float] = {}
        for _ in range(3 if self.near else 0):
            self._measure_lags()
        self.width = self._next_width()
        terms = self._terms(self.width)
        self.curvature = curvature_of(problem, terms)
        self.model = minimum(problem, terms, self.model, self.curvature)
        self.loss = total_at(self._terms(), self.model)[0] + problem.penalty(self.model)
        if not np.abs([*self.model, self.loss, self.width]).max() < 1e290:
            raise ArithmeticError("the numbers are not finite")
        self.claim = self._claim()
        self.incumbent = self._incumbent()

    # The model

    def _holding(self) -> dict[str, Expansion]:
        cohort, holding = self.cohort, {}
        # The moments bound a smooth classifier's loss from above, so a site that has more is astray.
        is_bounded = self.problem.family.classifies and not self.problem.family.kink
        most = cohort.rough_loss + self.problem.penalty(cohort.basis) if is_bounded else math.inf
        for name, summary in self.summaries.items():
            near, seat = summary.expansion, cohort.seats[name]
            if near is None or not cohort.has_our_labels(summary):
                continue
            has_drifted = self._drift(name, near) > _FAR * cohort.rough_loss + 1e-300
            if not has_drifted and seat.share * near.quadratic.loss <= most:
                holding[name] = near
        return holding

    def _drift(self, name: str, near: Expansion) -> float:
        """How far other rows have moved the moments' model since the expansion was made, as a loss."""
        move = self.cohort.basis[self.cohort.seats[name].places] - near.basis
        return squared_length(self.cohort.rough[name].quadratic.curvature, move) / 2

    def _terms(self, width: float | None = None, is_damped: bool = True) -> list[Term]:
        """With `width`, their gradients are forecast for that smoothing."""
        terms = dict(self.cohort.rough)
        for name, near in self.near.items():
            quadratic = near.quadratic
            if width is not None:
                change = min(width - near.width, near.width) * near.widening
                quadratic = quadratic._replace(gradient=quadratic.gradient + change)
            terms[name] = Term(self.cohort.seats[name], quadratic, near.safe, self.damping[name] * is_damped)
        return list(terms.values())

    def _distance(self, name: str, model: Floats) -> float:
        """How far the scores of a site's rows are at this model from those of its expansion."""
        near = self.near[name]
        move = model[self.cohort.seats[name].places] - near.quadratic.point
        return math.sqrt(squared_length(near.safe, move) / (mass(near.safe) or 1.0))

    def _measure_lags(self) -> None:
        """A site's lag is its distance from the optimum of its own width. Newton's own curvature holds for a
        lag of about that width, or of 1 in a smooth loss's score, and past that it is damped."""
        widths = [near.width for near in self.near.values()]
        narrowest, widest = min(widths), max(widths)
        curvature = curvature_of(self.problem, self._terms())
        self.model = minimum(self.problem, self._terms(narrowest), self.model, curvature)
        path = np.zeros(self.problem.size)  # the optimum's derivative in the width
        if widest > narrowest:
            wide_model = minimum(self.problem, self._terms(widest), self.model, curvature)
            path = (wide_model - self.model) / (widest - narrowest)
        for name, near in self.near.items():
            self.lags[name] = self._distance(name, self.model + (near.width - narrowest) * path)
            lag = self.lags[name] / (near.width or 1.0)
            wanted = min(_DAMPING_PER_LAG * lag * min(lag, 1.0), 1.0)
            self.damping[name] = math.sqrt(wanted * max(wanted, self.damping[name] / 10))

    def _next_width(self) -> float:
        """It narrows with each lap while the model keeps up, and waits where only the proof is lacking."""
        family, cohort = self.problem.family, self.cohort
        if not family.kink:
            return 0.0
        widest = _WIDEST * cohort.scale
        if len(self.near) < len(self.summaries):
            return max(widest, family.least_width)
        shares = {name: seat.share for name, seat in cohort.seats.items()}
        widths = [near.width for near in self.near.values()]
        lag = math.sqrt(sum(share * self.lags[name] ** 2 for name, share in shares.items()))
        # A narrow expansion is stiff, and so hides how far the optimum has moved with other rows.
        drift = sum(share * self._drift(name, self.near[name]) for name, share in shares.items())
        lag += math.sqrt(2 * drift * cohort.scale / family.kink)
        bias = sum(share * self.near[name].bias for name, share in shares.items())
        latest = self.ledger.latest
        awaits_proof = bias < self._aim(cohort.rough_loss) / 4 and (latest is None or latest.gap == math.inf)
        width = min(widths) if awaits_proof else max(widths) / _NARROWING
        return max(
            min(max(width, _WIDTH_OVER_LAG * lag), widest), _NARROWEST * cohort.scale, family.least_width
        )

    def _aim(self, loss: float) -> float:
        """What outliers add to a loss with a kink doesn't loosen it, so it goes by an ordinary row's."""
        family, scale = self.problem.family, self.cohort.scale
        if family.kink and not family.classifies:
            loss = min(loss, float(family.at(np.array([-scale, scale]), np.zeros(2))[0].min()))
        return self.problem.settings.aim * loss

    # What to ask for

    def _claim(self) -> Claim | None:
        """The one that the sites are checking, or else a new one."""
        if self.ledger.open_claim is not None or len(self.near) < len(self.summaries):
            return self.ledger.open_claim
        problem, terms = self.problem, self._terms(is_damped=False)
        curvature = curvature_of(problem, terms)
        start = minimum(problem, terms, self.model, curvature)
        move = step(problem, terms, curvature, start).move
        models = [curvature.geometry.after(start, move)]
        if problem.family.kink:  # with tied targets the model is linear in the width, and exact at 0
            models += [self.model, minimum(problem, self._terms(0.0, is_damped=False), start, curvature)]
        if not np.abs([*models, move]).max() < 1e140:
            return None
        centre = curvature.geometry.centre
        return Claim(self.cohort.digest, self.ledger.next_number, start, centre, move, np.array(models))

    def is_outdated(self, name: str) -> bool:
        """Whether another expansion of a site would tell something new."""
        if self.is_exact or name not in self.near:
            return not self.is_exact
        owes_certificate = self.claim is not None and name not in self.ledger.checked_by
        has_moved = self._distance(name, self.model) > (0.01 * self.width if self.width else 1e-6)
        return owes_certificate or has_moved or self.near[name].width > 1.5 * self.width

    def request(self, number: int, name: str) -> SummaryRequest:
        request = SummaryRequest(number, self.cohort.schema)
        if self.is_exact or name not in self.summaries:
            return request
        request = request._replace(point=self.model, basis=self.cohort.basis, width=self.width)
        request = request._replace(line=self._line(name))
        expansion = self.summaries[name].expansion
        if self.claim is None or name in self.ledger.checked_by or expansion is None:
            return request
        trial = trial_of(self.claim, self.cohort.seats[name], expansion)._replace(
            errors=self.has_errors, sandwich=self.has_sandwich, sampling=self.problem.has_sampling_weights
        )
        return request._replace(trial=trial)

    def _line(self, name: str) -> Line | None:
        seat, terms = self.cohort.seats[name], self._terms(self.width)
        own = next(term for term in terms if term.seat is seat)
        others = [term for term in terms if term is not own]
        start = self.model.copy()
        start[seat.places] = own.quadratic.point
        first, middle, last = (
            (sum(term.at(model, NO_VECTOR)[0] for term in others) + self.problem.penalty(model)) / seat.share
            for model in (start, (start + self.model) / 2, self.model)
        )
        curvature = max(4 * (first - 2 * middle + last), 0.0)
        line = Line(start, last - first - curvature / 2, curvature)
        is_worth_testing = name not in self.near or self._distance(name, self.model) > 1e-4 * (
            self.width or 1.0
        )
        return line if is_worth_testing and abs(line.derivative) + curvature < 1e250 else None

    def request_at(self, number: int, exact: Snapshot) -> SummaryRequest:
        """For an expansion about a model that the sites have fitted together."""
        cohort, family = self.cohort, self.problem.family
        width = max(_AT_REST * cohort.scale, family.least_width) if family.kink else 0.0
        point = cohort.placed(exact.incumbent.best, exact.schema)
        return SummaryRequest(number, cohort.schema, point, cohort.basis, width)

    def are_of(self, exact: Snapshot) -> bool:
        """Whether the summaries were made about this model, from the rows that it was fitted to."""
        cohort, loss = self.cohort, exact.incumbent.loss
        if loss is None or set(exact.members) != self.summaries.keys():
            return False
        model = cohort.placed(exact.incumbent.best, exact.schema)
        total = self.problem.penalty(model)
        for name, seat in cohort.seats.items():
            near = self.summaries[name].expansion
            if near is None or not np.array_equal(near.quadratic.point, model[seat.places]):
                return False
            total += seat.share * near.quadratic.loss
        return abs(total - loss) <= 1e-7 * loss + self.cohort.rounding

    # The verdict

    def _incumbent(self) -> Incumbent:
        """With a verdict only if that is proven. Otherwise it is the latest model, and has no gap."""
        problem, best = self.problem, self.ledger.best
        statistics = Statistics(problem.observations, weight_type=problem.weight_type)
        if self.is_exact:
            return self._exact(statistics)
        if best is not None and self._separates(best):
            return Incumbent(best.model, best.loss, None, "separable", statistics=statistics)
        if (
            best is None
            or not min(best.gap, best.loss)
            <= self._aim(max(best.loss - best.gap, 0.0)) + self.cohort.rounding
        ):
            return Incumbent(self.model, self.loss, statistics=statistics)
        found = self._converged(best.model, best.loss, best.gap, statistics)
        measured = {name: part.measured for name, part in best.certificates.items() if part.measured}
        if self.has_errors and len(measured) == len(self.summaries):
            return with_errors(self.cohort, measured, found, self.curvature)
        return found

    def _separates(self, checked: Checked) -> bool:
        """A loss this small leaves no row on the wrong side, so without a penalty there is no optimum."""
        problem = self.problem
        is_unweighted = problem.census.weight == problem.census.rows and not problem.census.fractional_sites
        most = 0.3 / problem.census.rows if is_unweighted and not problem.family.kink else 1e-13
        return problem.family.classifies and problem.penalty.absent and checked.loss < most

    def _exact(self, statistics: Statistics) -> Incumbent:
        decrement = step(self.problem, self._terms(), self.curvature, self.model).decrement
        found = self._converged(
            self.model, self.loss, max(2 * decrement, self.cohort.rounding / 10), statistics
        )
        if not self.has_errors:
            return found
        measured = {
            name: Measured(term.quadratic.curvature, None, 2 * self.loss, 0.0)
            for name, term in self.cohort.rough.items()
        }
        return with_errors(self.cohort, measured, found, self.curvature)

    def _converged(self, model: Floats, loss: float, gap: float, statistics: Statistics) -> Incumbent:
        gap, geometry, penalty = min(gap, loss), self.curvature.geometry, self.problem.penalty
        dependent = () if penalty.l1 or penalty.l2 else geometry.dependent()
        return Incumbent(
            best=model,
            loss=loss,
            gap=0.0 if loss <= self.cohort.rounding else gap / max(loss - gap, loss / 2),
            verdict="converged",
            proven=True,
            precision=np.fmin(geometry.spreads() * math.sqrt(2 * gap), 1e200),
            redundant=tuple(at for at in dependent if at),
            statistics=statistics,
        )
