"""Checks that the parts of a decoded record fit each other, and the view that it belongs to."""

import math

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.limits import MAX_CLASSES, MAX_METHOD_ARRAYS, MAX_METHOD_NUMBERS, MAX_NODES
from daeron_node.model.families import traits_of
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.messages import Arrays
from daeron_node.protocol.profiles import Profile, numeric_names
from daeron_node.protocol.schema import Schema, feature_count
from daeron_node.protocol.settings import OWN_LOSSES, Settings
from daeron_node.protocol.state import Incumbent, Member, Plan, Site, Snapshot, View, is_valid_name
from daeron_node.protocol.statistics import MOST_SITE_ESTIMATES

TRAINING = "torch "  # how the description of a trained model begins
LONGEST_PATIENCE = 3600.0
MAX_COMPLETE = 128
MAX_TABLE_CELLS = 6_000_000  # with a view and a plan, it still fits one message
MAX_GRADIENT_CELLS = 2**26  # the leader holds several such
WIDEST_FACTOR = 2304  # a longer model is fitted by quasi-Newton steps
WIDEST_METRIC = 256  # of the table's steps. With a longer model, a built-in loss has only the finish.
MAX_SUMMARY_FEATURES = 511
MAX_SUMMARY_CELLS = 2**23  # the sites times the square of the model's length


def dimension(schema: Schema) -> int:
    """The length of a model: the intercepts and the coefficients."""
    return (1 + feature_count(schema)) * class_count(schema)


def class_count(schema: Schema) -> int:
    """The scores that a row has, which is also the number of intercepts."""
    return max(len(schema.labels), 1) if schema.multiclass else 1


def has_metric(settings: Settings, schema: Schema) -> bool:
    """Whether the table's steps are scaled by the pooled curvature."""
    return (
        settings.method == "auto" and settings.loss not in OWN_LOSSES and dimension(schema) <= WIDEST_METRIC
    )


def has_table(settings: Settings, schema: Schema) -> bool:
    """Whether the default method's table tracks the optimum."""
    return has_metric(settings, schema) or (settings.method == "auto" and settings.loss in OWN_LOSSES)


def has_model(settings: Settings, schema: Schema) -> bool:
    """False for a training job, whose parameters only the workers hold."""
    return not (settings.loss == "external" and " ".join(schema.inputs).startswith(TRAINING))


def check_capacity(members: int, schema: Schema, settings: Settings) -> None:
    """Raises InputError if a job of this size is past a limit."""
    has_classes = traits_of(settings.loss).target_kind == "classes"
    if schema.multiclass != has_classes or (has_classes and not schema.labels):
        raise InputError(f"its target was not read for the loss {settings.loss}")
    if settings.by_site and members > MOST_SITE_ESTIMATES:
        raise InputError(f"--by-site has a limit of {MOST_SITE_ESTIMATES} sites")
    if members > MAX_NODES:
        raise InputError(f"the job is full: the limit is {MAX_NODES:,} nodes, not counting edges")
    if settings.topology == "complete" and members > MAX_COMPLETE:
        raise InputError(f"--topology complete has a limit of {MAX_COMPLETE} nodes; use random")
    if settings.method == "auto" and not has_table(settings, schema):
        if members * dimension(schema) > MAX_GRADIENT_CELLS:
            raise InputError(
                f"{members:,} nodes times {dimension(schema) - 1:,} features are past the limit of "
                f"{MAX_GRADIENT_CELLS:,}; use fewer of either"
            )
        return
    entries = settings.buffer if settings.memory == "buffer" else 1
    if settings.method == "auto":
        entries = 2  # a sum and its rate
    if settings.loss == "external" and members * entries * dimension(schema) > MAX_TABLE_CELLS:
        raise InputError(
            f"{members:,} agents times {dimension(schema) - 1:,} unknowns are past the limit of "
            f"{MAX_TABLE_CELLS // entries:,}; for a large model, use daeron.torch"
        )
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


def _fit(size: int, *vectors: Floats | None) -> bool:
    return all(vector is None or len(vector) == size for vector in vectors)


def _fit_or_lack(size: int, *vectors: Floats) -> bool:
    return all(len(vector) in (0, size) for vector in vectors)


def _check_incumbent(incumbent: Incumbent, size: int) -> None:
    fits = _fit(size, incumbent.best) and _fit_or_lack(size, incumbent.precision) and incumbent.tuned >= 0
    if (found := incumbent.statistics) is not None:
        tables = ((found.calibration, 3), (found.path, 2))
        fits = fits and _fit_or_lack(size, found.errors) and len(found.means) <= size
        fits = fits and _fit_or_lack(size * (size + 1) // 2, found.covariance)
        fits = fits and all(_fit(size, own.estimates) and _fit(size, own.errors) for own in found.by_site)
        fits = fits and all(table is None or table.shape[1] == width for table, width in tables)
    require(fits and all(at < size for at in incumbent.redundant + incumbent.separating), "a model is amiss")


def check_plan(plan: Plan, view: View) -> None:
    schema, anchor, steering = view.schema, plan.anchor, plan.steering
    require(len(schema.labels) <= (MAX_CLASSES if schema.multiclass else 2), "a view has too many labels")
    size = dimension(schema)
    _check_incumbent(plan.incumbent, size)
    fits = _fit(size, anchor.point) and _fit_or_lack(size + 1, anchor.base) and anchor.squares >= 0
    require(fits and len(anchor.since) in (0, len(view.members)), "a plan's anchor doesn't fit")
    require(
        min(steering.loss, steering.width, steering.reach, steering.tuned) >= 0, "a plan's scale is negative"
    )
    if (metric := steering.metric) is not None:
        fits = (
            metric.factor.shape == (size, size)
            and _fit(size, metric.diagonal)
            and bool((metric.diagonal >= 0).all())
        )
        fits = fits and _fit_or_lack(feature_count(schema), metric.centre)
        require(fits and all(at < size for at in metric.pinned), "a plan's metric doesn't fit")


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


def check_arrays(arrays: Arrays) -> None:
    shapes = arrays.shapes
    require(
        len(shapes) <= MAX_METHOD_ARRAYS and all(len(shape) <= 2 for shape in shapes),
        "too many arrays or axes",
    )
    require(all(size <= MAX_METHOD_NUMBERS for shape in shapes for size in shape), "an array is too long")
    require(sum(map(math.prod, shapes)) == len(arrays.values), "the arrays don't fit their shapes")
