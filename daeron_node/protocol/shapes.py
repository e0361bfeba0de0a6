"""Checks that the parts of a decoded record fit each other, and the view that it belongs to."""

import math

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.limits import MAX_CLASSES, MAX_METHOD_ARRAYS, MAX_METHOD_NUMBERS, MAX_NODES
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.evaluations import Evaluation, EvaluationRequest
from daeron_node.protocol.messages import Arrays
from daeron_node.protocol.profiles import Profile, numeric_names
from daeron_node.protocol.schema import Schema, feature_count
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent, Member, Plan, Site, Snapshot, View, is_valid_name
from daeron_node.protocol.statistics import FOLDS, RESIDUAL_BINS, SCORE_BINS, Measure, Measurement
from daeron_node.protocol.summaries import Summary, SummaryRequest

LONGEST_PATIENCE = 3600.0
MAX_PROBES = 8
MAX_LEAD = 64
MAX_COMPLETE = 128
MAX_TABLE_CELLS = 6_000_000  # with a view and a plan, it still fits one message
MAX_GRADIENT_CELLS = 2**26  # the leader holds several such
WIDEST_FACTOR = 2304  # a longer model is fitted by quasi-Newton steps
MAX_SUMMARY_FEATURES = 511
MAX_SUMMARY_CELLS = 2**23  # the sites times the square of the model's length


def dimension(schema: Schema) -> int:
    """The length of a model: the intercepts and the coefficients."""
    return (1 + feature_count(schema)) * class_count(schema)


def class_count(schema: Schema) -> int:
    """The scores that a row has, which is also the number of intercepts."""
    return max(len(schema.labels), 1) if schema.multiclass else 1


def check_capacity(members: int, schema: Schema, settings: Settings) -> None:
    has_classes = settings.loss == "multinomial"
    if schema.multiclass != has_classes or (has_classes and not schema.labels):
        raise InputError(f"its target was not read for the loss {settings.loss}")
    """Raises InputError if a job of this size is past a limit."""
    if members > MAX_NODES:
        raise InputError(f"the job is full: the limit is {MAX_NODES:,} nodes, not counting edges")
    if settings.topology == "complete" and members > MAX_COMPLETE:
        raise InputError(f"--topology complete has a limit of {MAX_COMPLETE} nodes; use random")
    if settings.method == "auto" and settings.loss != "custom" and dimension(schema) > WIDEST_FACTOR:
        if members * dimension(schema) > MAX_GRADIENT_CELLS:  # such a job has no table
            raise InputError(
                f"{members:,} nodes times {dimension(schema) - 1:,} features are past the limit of "
                f"{MAX_GRADIENT_CELLS:,}; use fewer of either"
            )
        return
    entries = settings.buffer if settings.memory == "buffer" else 1
    if members * entries * dimension(schema) > MAX_TABLE_CELLS:
        raise InputError(
            f"{members:,} nodes with {dimension(schema) - 1:,} features are past the limit of "
            f"{MAX_TABLE_CELLS:,} numbers in one message; use fewer of either, hubs, or a shorter --buffer"
        )


def require(condition: object, what: str) -> None:
    if not condition:
        raise BadMessage(what)


def check_site(site: Site) -> None:
    require(0 < site.rows < 2**40 and 0 < site.weight < 1e200, "a site's rows are out of range")
    require(site.process_id and is_valid_name(site.name), "a site is malformed")


def check_member(member: Member) -> None:
    identity, sites = member.identity, member.sites
    require(sites and sites[0][:2] == (identity.name, identity.process_id), "a member lacks its own site")
    require(0 <= member.patience <= LONGEST_PATIENCE, "a member's patience is out of range")
    for site in sites:
        check_site(site)


def check_members(members: tuple[Member, ...], leader: int) -> None:
    process_ids, names = (
        {getattr(member.identity, key) for member in members} for key in ("process_id", "name")
    )
    require(len(process_ids) == len(names) == len(members) <= MAX_NODES, "a group's members don't add up")
    require(leader in process_ids, "a group's leader is no member")
    for member in members:
        check_member(member)


def check_view(view: View) -> None:
    check_members(view.members, view.leader)
    require(
        len(view.schema.labels) <= (MAX_CLASSES if view.schema.multiclass else 2),
        "a view has too many labels",
    )


def _fit(size: int, *vectors: Floats | None) -> bool:
    return all(vector is None or len(vector) == size for vector in vectors)


def _fit_or_lack(size: int, *vectors: Floats) -> bool:
    return all(len(vector) in (0, size) for vector in vectors)


def _is_curvature(factor: Floats, diagonal: Floats, size: int) -> bool:
    return factor.shape[1] == size and _fit_or_lack(size, diagonal) and bool((diagonal >= 0).all())


def _check_incumbent(incumbent: Incumbent, size: int) -> None:
    fits = _fit(size, incumbent.best) and _fit_or_lack(size, incumbent.precision) and incumbent.tuned >= 0
    if (found := incumbent.statistics) is not None:
        tables = ((found.calibration, 3), (found.path, 2))
        fits = fits and _fit_or_lack(size, found.errors)
        fits = fits and all(table is None or table.shape[1] == width for table, width in tables)
    require(fits and all(at < size for at in incumbent.redundant + incumbent.separating), "a model is amiss")


def check_plan(plan: Plan, view: View) -> None:
    size, features = dimension(view.schema), feature_count(view.schema)
    _, anchor, params, request, incumbent, *_ = plan
    _check_incumbent(incumbent, size)
    fits = _fit(size, anchor.point) and _fit_or_lack(size + 1, anchor.base) and anchor.squares >= 0
    require(fits and len(anchor.since) in (0, len(view.members)), "a plan's anchor doesn't fit")
    require(params.step >= 0 and 1 <= params.lead <= MAX_LEAD, "a plan's step is out of range")
    require(_fit_or_lack(size, params.mean_gradient) and params.width >= 0, "a plan's gradient doesn't fit")
    if (metric := params.metric) is not None:
        fits = _is_curvature(metric.factor, metric.diagonal, size) and _fit(size, metric.diagonal)
        fits = fits and _fit_or_lack(features, metric.centre) and all(at < size for at in metric.pinned)
        require(fits, "a plan's metric doesn't fit")
    require(_fit(size, request.point) and request.width >= 0 and 0 <= request.damping <= 1, "a bad request")
    require(request.fold <= FOLDS and params.tuned >= 0, "a bad fold")
    require(
        request.measure is None or min(request.measure.bandwidth, request.measure.spread) > 0, "a bad measure"
    )
    if (step := request.step) is not None:
        fits = _fit_or_lack(size, step.move) and _fit_or_lack(features, step.centre)
        fits = fits and _fit(class_count(view.schema), step.dual_shift) and min(step.lengths, default=0) > 0
        require(fits and 1 <= len(step.lengths) <= MAX_PROBES, "a request's step doesn't fit")
    if request.probes is not None:
        count, width = request.probes.shape
        require(1 <= count <= MAX_PROBES and width == size, "a request's probes don't fit")


def _answers(measured: Measurement, measure: Measure, size: int) -> bool:
    factors, held = (measured.information, measured.scatter), measured.held
    fits = all(factor is None or factor.shape[1] == size for factor in factors)
    fits = fits and _fit_or_lack(RESIDUAL_BINS, measured.residuals) and measured.pearson >= 0
    fits = fits and (measure.survey or not measure.errors or measured.information is not None)
    if held is not None and held.histogram is not None:
        fits = (
            fits
            and held.histogram.shape == (2, SCORE_BINS)
            and bool(0 <= held.histogram.min() < held.histogram.max())
        )
    return fits and (held is None or held.weight > 0)


def check_evaluation(
    evaluation: Evaluation, request: EvaluationRequest, settings: Settings, schema: Schema
) -> None:
    features, classes = feature_count(schema), class_count(schema)
    size, (_, _, loss, gradient, centre, curvature, point, changes, *_) = len(request.point), evaluation
    fits = _fit(size, gradient, point) and _fit_or_lack(features, centre)
    fits = fits and (curvature is None or _is_curvature(*curvature, size))
    fits = fits and (request.step is None or len(changes) == len(request.step.lengths))
    if (part := evaluation.certificate) is not None:
        fits = (
            fits
            and part.gap >= 0
            and _fit(size, part.gradient, part.magnitude)
            and _fit_or_lack(size, part.typical)
        )
    fits = fits and _fit_or_lack(classes**2, evaluation.mass)
    if (measured := evaluation.measurement) is not None:
        fits = fits and request.measure is not None and _answers(measured, request.measure, size)
    if request.probes is not None:
        cuts, count = evaluation.cuts, len(request.probes) + 1
        fits = fits and cuts is not None and (len(cuts.values), *cuts.gradients.shape) == (count, count, size)
    require(fits and (point is not None or not request.cold), "an evaluation doesn't fit its request")
    require(settings.loss == "custom" or (loss or 0.0) >= 0, "a loss is negative")


def check_snapshot(snapshot: Snapshot | None) -> None:
    if snapshot is not None:
        require(snapshot.schema.labels or not snapshot.schema.multiclass, "a snapshot has no classes")
        _check_incumbent(snapshot.incumbent, dimension(snapshot.schema))
        require(len(snapshot.peers) <= MAX_NODES, "a snapshot has too many peers")


def check_profile(profile: Profile, schema: Schema) -> None:
    labels, moments = profile.label_rows, profile.moments
    require(len(labels) in (0, len(schema.labels)), "a profile's labels don't fit")
    require(((labels >= 0) & (labels < 2**40)).all(), "a profile's counts are out of range")
    if moments is not None:
        counts = (moments.zeros, moments.ones, moments.negatives, moments.codes)
        logs = (moments.log_mean, moments.log_deviation)
        require(_fit(len(numeric_names(schema)), *counts, *logs), "a profile's moments don't fit")
        in_range = (
            0 < moments.rows < 2**40
            and all(((count >= 0) & (count <= moments.rows)).all() for count in counts)
            and (moments.zeros + moments.ones + moments.negatives <= moments.rows).all()
            and all((abs(values) < 750).all() for values in logs)
        )
        require(in_range, "a profile's moments are out of range")


def check_summary_capacity(sites: int, schema: Schema) -> None:
    """Raises InputError if the coordinator can't keep so many summaries of this size."""
    features, most = feature_count(schema), min(MAX_SUMMARY_CELLS // dimension(schema) ** 2, MAX_NODES)
    if features > MAX_SUMMARY_FEATURES:
        raise InputError(
            f"--keep-departed has a limit of {MAX_SUMMARY_FEATURES} features, and the job has {features:,}"
        )
    if sites > most:
        raise InputError(
            f"with {features} features, --keep-departed has a limit of {most:,} sites; forget one"
        )


def check_summary_request(request: SummaryRequest) -> None:
    size = dimension(request.schema) if request.schema else 0
    fits = len(request.basis) == len(request.point) and _fit_or_lack(size, request.point)
    require(fits and request.width >= 0, "a request for a summary doesn't fit its columns")


def check_summary(summary: Summary) -> None:
    size, near = dimension(summary.schema), summary.expansion
    fits = (
        0 < summary.rows < 2**40
        and 0 < summary.weight < 1e200
        and len(summary.signs) == len(summary.schema.labels)
    )
    for point, loss, gradient, centre, factor in (summary.moments, *([near.quadratic] if near else [])):
        fits = fits and loss >= 0 and _fit(size, point, gradient) and _fit_or_lack(size - 1, centre)
        fits = fits and 0 < len(factor) <= size == factor.shape[1]
    fits = fits and (
        near is None or (_fit(size, near.basis) and min(near.width, near.bias, near.residual) >= 0)
    )
    require(fits, "a summary doesn't fit its columns")


def check_arrays(arrays: Arrays) -> None:
    shapes = arrays.shapes
    require(
        len(shapes) <= MAX_METHOD_ARRAYS and all(len(shape) <= 2 for shape in shapes),
        "too many arrays or axes",
    )
    require(all(size <= MAX_METHOD_NUMBERS for shape in shapes for size in shape), "an array is too long")
    require(sum(map(math.prod, shapes)) == len(arrays.values), "the arrays don't fit their shapes")
