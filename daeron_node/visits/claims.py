"""The proof of a pooled model, which comes one lap of visits late.

The expansions define a dual point: for each row, the derivative at its site's last point, plus its curvature
times the move to their sum's minimum. A claim fixes that move. On its next visit each site gives its part of
the point's gap and of its constraint. These add up as in any fit, and the proof stands or falls by the sum.
"""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.factors import recentred, shifted
from daeron_node.programs.proof import proven_gap
from daeron_node.protocol.codec import pack
from daeron_node.protocol.summaries import Certificate, Claim, Expansion, Summary, Trial
from daeron_node.visits.cohort import Cohort
from daeron_node.visits.stored import Seat, position


class Checked(NamedTuple):
    """A claim for which every site has given its certificate."""

    claim: Claim
    certificates: dict[str, Certificate]
    model: Floats  # the best of the claim's
    loss: float  # its own, with the penalty
    gap: float  # in the loss's units; infinite if the dual point is not feasible


class Ledger(NamedTuple):
    best: Checked | None
    latest: Checked | None
    open_claim: Claim | None  # which some sites have yet to check
    checked_by: frozenset[str]
    next_number: int


def read_claims(cohort: Cohort, summaries: dict[str, Summary]) -> Ledger:
    """The summaries hold all that there is to know of them, so they outlast a restart."""
    by_claim: dict[tuple[int, bytes], dict[str, Certificate]] = {}
    for name, summary in summaries.items():
        for certificate in summary.certificates:
            claim = certificate.claim
            if claim.cohort == cohort.digest and len(claim.start) == cohort.problem.size:
                by_claim.setdefault((claim.number, pack(claim)), {})[name] = certificate
    in_order = [by_claim[key] for key in sorted(by_claim)]
    checked = [_check(cohort, parts) for parts in in_order if len(parts) == len(summaries)]
    waiting = in_order[-1] if in_order and len(in_order[-1]) < len(summaries) else {}
    return Ledger(
        best=min(reversed(checked), key=lambda each: each.gap, default=None),
        latest=checked[-1] if checked else None,
        open_claim=next((each.claim for each in waiting.values()), None),
        checked_by=frozenset(waiting),
        next_number=1 + max((number for number, _ in by_claim), default=0),
    )


def _check(cohort: Cohort, parts: dict[str, Certificate]) -> Checked:
    problem, claim = cohort.problem, next(iter(parts.values())).claim
    if not all(len(part.losses) for part in parts.values()):
        return Checked(claim, parts, claim.models[0], math.inf, math.inf)
    losses, gradient, magnitude = np.zeros(len(claim.models)), np.zeros(problem.size), np.zeros(problem.size)
    dual_gap = 0.0
    for name, part in parts.items():
        seat = cohort.seats[name]
        offset = np.abs(seat.offset(part.centre, claim.centre))
        losses += seat.share * part.losses
        dual_gap += seat.share * part.dual_gap
        gradient += seat.share * seat.to_centre(part.dual_gradient, part.centre, claim.centre)
        magnitude += seat.share * recentred(seat.widen(part.dual_magnitude), offset)
    here = position(problem, claim.models[0], claim.centre, float(losses[0]), gradient)
    totals = here.totals._replace(
        certified=len(parts), dual_gap=dual_gap, dual_gradient=gradient, dual_magnitude=magnitude
    )
    losses += [problem.penalty(model) for model in claim.models]
    at = int(losses.argmin())
    gap = proven_gap(problem, here._replace(totals=totals)) - float(losses[0] - losses[at])
    gap = max(gap, 1e-15 * float(losses[0]))
    return Checked(claim, parts, claim.models[at], float(losses[at]), gap if gap == gap else math.inf)


def trial_of(claim: Claim, seat: Seat, expansion: Expansion) -> Trial:
    """The move is put together from parts, as the difference of two models would lack its last digits."""
    point, centre = expansion.quadratic.point, expansion.quadratic.curvature.centre
    move = shifted(claim.start[seat.places] - point, centre)
    move += shifted(claim.move, seat.offset(centre, claim.centre))[seat.places]
    return Trial(claim, point, expansion.width, centre, move, claim.models[:, seat.places])


def certificates_to_keep(old: Summary, new: Summary, best: Checked | None) -> tuple[Certificate, ...]:
    """Of two summaries of the same rows: the site's part of the best proof, and its latest certificate."""
    if not new.certificates:
        return old.certificates
    proving = [each for each in old.certificates if best and pack(each.claim) == pack(best.claim)]
    return (*proving[:1], new.certificates[-1])
