"""The shapes that a summary and a request for one must have. Each check raises BadMessage."""

from daeron_node.arrays import Floats
from daeron_node.protocol.shapes import dimension, require
from daeron_node.protocol.summaries import Certificate, Claim, Gram, Quadratic, Summary, SummaryRequest

_MOST_CERTIFICATES = 2
_MOST_MODELS = 4


def _fit(size: int, *vectors: Floats) -> bool:
    return all(len(vector) == size for vector in vectors)


def _gram_fits(size: int, gram: Gram) -> bool:
    side = size if gram.frame is None else len(gram.frame)
    has_frame_that_fits = gram.frame is None or 0 < side <= size == gram.frame.shape[1]
    return has_frame_that_fits and _fit(size - 1, gram.centre) and _fit(side * (side + 1) // 2, gram.triangle)


def _quadratic_fits(size: int, quadratic: Quadratic) -> bool:
    vectors_fit = _fit(size, quadratic.point, quadratic.gradient)
    return quadratic.loss >= 0 and vectors_fit and _gram_fits(size, quadratic.curvature)


def _claim_fits(claim: Claim) -> bool:
    count, size = claim.models.shape
    centre_fits = len(claim.centre) in (0, size - 1)
    return 0 < count <= _MOST_MODELS and centre_fits and _fit(size, claim.start, claim.move)


def _certificate_fits(size: int, certificate: Certificate) -> bool:
    if not len(certificate.losses):
        return _claim_fits(certificate.claim)
    measured = certificate.measured
    grams = [] if measured is None else [measured.information, measured.scatter]
    return (
        _claim_fits(certificate.claim)
        and _fit(len(certificate.claim.models), certificate.losses)
        and min(certificate.dual_gap, *certificate.losses) >= 0
        and _fit(size - 1, certificate.centre)
        and _fit(size, certificate.dual_gradient, certificate.dual_magnitude)
        and all(gram is None or _gram_fits(size, gram) for gram in grams)
    )


def check_summary(summary: Summary) -> None:
    size, near = dimension(summary.schema), summary.expansion
    expansion_fits = near is None or (
        _quadratic_fits(size, near.quadratic)
        and _gram_fits(size, near.safe)
        and _fit(size, near.basis, near.widening)
        and min(near.width, near.bias) >= 0
    )
    fits = (
        0 < summary.rows < 2**40
        and 0 < summary.weight < 1e200
        and len(summary.signs) == len(summary.schema.labels)
        and _quadratic_fits(size, summary.moments)
        and expansion_fits
        and len(summary.certificates) <= _MOST_CERTIFICATES
        and all(_certificate_fits(size, each) for each in summary.certificates)
    )
    require(fits, "a summary doesn't fit its columns")


def check_summary_request(request: SummaryRequest) -> None:
    size, trial = dimension(request.schema) if request.schema else 0, request.trial
    trial_fits = trial is None or (
        _claim_fits(trial.claim)
        and trial.models.shape == (len(trial.claim.models), len(trial.point))
        and _fit(len(trial.centre) + 1, trial.point, trial.move)
        and trial.width >= 0
    )
    vectors_fit = len(request.basis) == len(request.point) and len(request.point) in (0, size)
    line_fits = request.line is None or _fit(len(request.point), request.line.start)
    require(
        vectors_fit and line_fits and trial_fits and request.width >= 0, "a request for a summary doesn't fit"
    )
