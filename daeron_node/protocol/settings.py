"""The settings of a job, which the coordinator holds and every node follows."""

from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

from daeron_node.errors import InputError
from daeron_node.limits import MAX_NODES
from daeron_node.model.constraints import FORMS
from daeron_node.model.families import FAMILIES
from daeron_node.protocol.declaration import Group, Setting, fields_of, flag

OWN_LOSSES = ("custom", "external")  # a user's function: in a node, or in a program that pushes to an agent
LOSSES = (*FAMILIES, *OWN_LOSSES)
ERRORS = ("classical", "robust")
METHODS = ("auto", "plain", "dgd", "dgd-pairwise", "dda", "tracking", "admm")
OWN_METHOD = "own:"  # and then the name of a user's class. Where it is found is each node's own business.
MEMORIES = ("table", "buffer")
STEP_RULES = ("constant", "theorem", "active", "clock", "count")
TOPOLOGIES = ("random", "complete", "ring", "line", "grid")
GRAPHS = (*TOPOLOGIES, "star", "exponential", "regular", "geometric")
GRAPH_FORMS = ", ".join(GRAPHS[:-2]) + ", regular[:DEGREE], geometric[:RADIUS]"
OWN_GRAPH = "file"  # the topology of a job whose graph is in `links`
ESTIMATED_AIM = 5e-4
MOST_ERRORS = 1500  # two square factors of this width fit one message

Texts = tuple[str, ...]


class Settings(NamedTuple):
    """The one declaration of each setting: the flags, the job file, the environment and Python derive theirs.

    Stored in checkpoints by position: add new fields at the end, with a default.
    """

    target: Annotated[str, Setting(Group.PROBLEM, "the column to predict (default: the last)", "COL")] = ""
    loss: Annotated[
        str, Setting(Group.PROBLEM, "the loss of one row (default: lad, the absolute error)", choices=LOSSES)
    ] = "lad"
    quantile: Annotated[
        float,
        Setting(
            Group.PROBLEM, "the level of --loss quantile", "Q", strictly_between=(0, 1), for_loss="quantile"
        ),
    ] = 0.5
    huber_delta: Annotated[
        float,
        Setting(
            Group.PROBLEM,
            "where --loss huber turns from squared to absolute, in the target's units",
            "D",
            between=(1e-50, 1e50),
            for_loss="huber",
        ),
    ] = 1.0
    l1: Annotated[
        float,
        Setting(
            Group.PROBLEM,
            "add A times the 1-norm of the coefficients; auto chooses A by cross-validation",
            "A",
            between=(0, 1e50),
            tunable=True,
        ),
    ] = 0.0
    l2: Annotated[
        float,
        Setting(
            Group.PROBLEM,
            "add A/2 times the squared norm of the coefficients; or auto",
            "A",
            between=(0, 1e50),
            tunable=True,
        ),
    ] = 0.0
    intercept: Annotated[bool, Setting(Group.PROBLEM, "fit no intercept")] = True
    constraint: Annotated[str, Setting(Group.PROBLEM, f"keep the coefficients in a set: {FORMS}", "SET")] = ""
    columns: Annotated[Texts, Setting(Group.PROBLEM, "use only these columns as features", "A,B")] = ()
    drop: Annotated[Texts, Setting(Group.PROBLEM, "leave these columns out", "A,B")] = ()
    text: Annotated[
        Texts, Setting(Group.PROBLEM, "read these columns as levels, whatever they look like", "A,B")
    ] = ()
    method: Annotated[
        str,
        Setting(
            Group.PAPER,
            f"auto; plain, the paper's as written; a baseline: {', '.join(METHODS[2:])}; or MODULE:NAME",
            "METHOD",
        ),
    ] = "auto"
    memory: Annotated[
        str, Setting(Group.PAPER, "how the plain method keeps its subgradients", choices=MEMORIES)
    ] = "table"
    buffer: Annotated[
        int,
        Setting(
            Group.PAPER, "the subgradients of each node that --memory buffer keeps", "N", between=(1, 100_000)
        ),
    ] = 256
    average: Annotated[bool, Setting(Group.PAPER, "make the running average of the iterates the model")] = (
        False
    )
    step: Annotated[
        float, Setting(Group.EFFORT, "a fixed step, in place of the automatic one", "STEP", between=(0, 1e50))
    ] = 0.0
    step_rule: Annotated[
        str,
        Setting(
            Group.PAPER,
            "the plain method's step: constant, Theorem 1's, or an extension with --step as its factor",
            choices=STEP_RULES,
        ),
    ] = "constant"
    tau: Annotated[float, Setting(Group.PAPER, "the bound on delays", "ROUNDS", between=(0, 1e9))] = 1.0
    horizon: Annotated[
        int, Setting(Group.PAPER, "the number of rounds, for Theorem 1's step", "T", between=(0, 10**15))
    ] = 0
    lipschitz: Annotated[
        float, Setting(Group.PAPER, "the bound on subgradients, for Theorem 1's step", "G", between=(0, 1e50))
    ] = 0.0
    radius: Annotated[
        float,
        Setting(
            Group.PAPER,
            "the guess of the distance to the optimum, for Theorem 1's step",
            "R0",
            between=(1e-50, 1e50),
        ),
    ] = 1.0
    agents: Annotated[
        float,
        Setting(
            Group.PAPER,
            "the number of agents: its quadratic mean for Theorem 1, and its maximum for the extensions",
            "M",
            between=(0, 1e9),
        ),
    ] = 0.0
    topology: Annotated[
        str,
        Setting(
            Group.EFFORT,
            f"who gossips with whom: {GRAPH_FORMS}, or a file of links",
            "GRAPH",
            defines_job=False,
        ),
    ] = "random"
    tol: Annotated[
        float | None,
        Setting(
            Group.EFFORT,
            "stop at this relative gap; 0 never stops (default: the exact answer)",
            "GAP",
            between=(0, 1),
            defines_job=False,
        ),
    ] = None
    max_rounds: Annotated[
        int,
        Setting(
            Group.EFFORT,
            "give up N rounds after the last change of nodes; 0 never does",
            "N",
            between=(0, 10**15),
            defines_job=False,
        ),
    ] = 100_000
    min_nodes: Annotated[
        int, Setting(None, "begin once N nodes have joined", "N", between=(1, MAX_NODES), defines_job=False)
    ] = 1
    timeout: Annotated[
        float,
        Setting(
            Group.EFFORT,
            "the silence after which a node counts as dead",
            "SECONDS",
            between=(0.2, 3600),
            defines_job=False,
        ),
    ] = 2.0
    links: Annotated[
        tuple[tuple[str, str], ...],
        Setting(None, "the pairs of names in a graph from a file", defines_job=False),
    ] = ()
    require: Annotated[
        Texts,
        Setting(
            Group.SITES, "replace model.json only by a model of all these nodes", "A,B", defines_job=False
        ),
    ] = ()
    keep_departed: Annotated[
        bool,
        Setting(
            Group.SITES,
            "go on counting a node that has gone, by the summary of its last visit",
            defines_job=False,
        ),
    ] = False
    weights: Annotated[str, Setting(Group.PROBLEM, "weigh each row by this column", "COL")] = ""
    offset: Annotated[str, Setting(Group.PROBLEM, "add this column to each row's score", "COL")] = ""
    exposure: Annotated[
        str, Setting(Group.PROBLEM, "add this column's log to each row's score, as for time at risk", "COL")
    ] = ""
    reference: Annotated[
        Texts,
        Setting(
            Group.STATISTICS,
            "the level whose coefficient is 0 (default: the first); repeatable",
            "COL=LEVEL",
            repeatable=True,
        ),
    ] = ()
    errors: Annotated[
        str,
        Setting(
            Group.STATISTICS,
            "model-based standard errors, or the HC0 sandwich",
            choices=ERRORS,
            defines_job=False,
        ),
    ] = "classical"
    holdout: Annotated[
        float,
        Setting(
            Group.STATISTICS,
            "keep this share of each site's rows aside, and score the model on them",
            "SHARE",
            between=(0, 0.5),
        ),
    ] = 0.0
    tune: Annotated[str, Setting(None, "the penalty that cross-validation chooses", choices=("l1", "l2"))] = (
        ""
    )
    weight_type: Annotated[
        str,
        Setting(
            Group.STATISTICS,
            "what --weights are (default: frequency if all are whole numbers, and otherwise sampling)",
            choices=("frequency", "sampling"),
        ),
    ] = ""
    event: Annotated[
        str, Setting(Group.PROBLEM, "the label whose odds are modelled (default: the last)", "LABEL")
    ] = ""
    numbers: Annotated[
        Texts, Setting(Group.PROBLEM, "read these columns' codes as numbers, and not their labels", "A,B")
    ] = ()
    time: Annotated[
        str, Setting(Group.PROBLEM, "for --loss cox: the time at which the target's status holds", "COL")
    ] = ""
    entry: Annotated[str, Setting(Group.PROBLEM, "for --loss cox: the time of a late entry", "COL")] = ""
    strata: Annotated[
        str, Setting(Group.PROBLEM, "for --loss cox: each value has its own baseline hazard", "COL")
    ] = ""
    cluster: Annotated[
        str,
        Setting(Group.STATISTICS, "errors that allow for dependence within each value, at one site", "COL"),
    ] = ""
    by_site: Annotated[
        bool,
        Setting(
            Group.STATISTICS, "add each site's own estimates, and test their heterogeneity", defines_job=False
        ),
    ] = False
    formula: Annotated[
        str,
        Setting(Group.PROBLEM, "the target and the terms, as in R: 'y ~ ns(age, 3) + arm * sex'", "TEXT"),
    ] = ""
    where: Annotated[
        str, Setting(Group.PROBLEM, "use only these rows, as in \"age >= 18 and arm == 'drug'\"", "TEXT")
    ] = ""

    @property
    def has_row_terms(self) -> bool:
        return bool(self.weights or self.offset or self.exposure or self.cluster)

    @property
    def aim(self) -> float:
        """The relative gap that ends the fit. Without --tol, the solver may go further."""
        return ESTIMATED_AIM if self.tol is None else self.tol


FIELDS = fields_of(Settings)
GIVEN_FIELDS = {name: field for name, field in FIELDS.items() if field.setting.group}  # flags and keywords


def names_a_graph(topology: str) -> bool:
    """Whether it is a generated graph, as opposed to a path."""
    return topology.partition(":")[0] in GRAPHS


def missing_from(members: Iterable[str], settings: Settings) -> list[str]:
    """The required nodes that are not among `members`."""
    return sorted(set(settings.require).difference(members))


def has_references(settings: Settings) -> bool:
    """A penalty or a constraint would make the fit depend on the choice of level."""
    free = not (settings.l1 or settings.l2 or settings.tune or settings.constraint)
    return free and settings.method == "auto" and settings.loss not in OWN_LOSSES


def kind_of_errors(settings: Settings, weight_type: str = "") -> str:
    if settings.cluster:
        return "cluster"
    if settings.loss in FAMILIES and not FAMILIES[settings.loss].has_noise_model:
        return "sandwich"
    return "robust" if weight_type == "sampling" else settings.errors


def why_no_errors(settings: Settings, size: int) -> str:
    """Empty if a converged model of this length has standard errors."""
    if settings.loss == "external":
        return "agents have no rows"
    if settings.loss not in FAMILIES:
        return "a custom objective has no model of the rows"
    family = FAMILIES[settings.loss]
    is_kinked_and_pooled = settings.keep_departed and not family.has_noise_model
    reasons = {
        "a penalty biases the coefficients": settings.l1 or settings.l2 or settings.tune,
        "they don't hold under a constraint": settings.constraint,
        family.no_errors: family.no_errors,
        "only --method auto measures them": settings.method != "auto",
        "with a kink in the loss, summaries don't give them": is_kinked_and_pooled,
        f"they are measured for up to {MOST_ERRORS:,} coefficients": size > MOST_ERRORS,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def with_auto_penalty(given: dict[str, Any]) -> dict[str, Any]:
    """The fields of the settings, where `l1` or `l2` may be "auto"."""
    tunable = [name for name, field in FIELDS.items() if field.setting.tunable]
    chosen = [name for name in tunable if isinstance(given.get(name), str) and given[name] == "auto"]
    if len(chosen) > 1:
        raise InputError("only one of --l1 and --l2 can be auto; give the other a number")
    return given | {chosen[0]: 0.0, "tune": chosen[0]} if chosen else given


def method_setting(method: str) -> str:
    """What `--method` is in the job's settings."""
    return OWN_METHOD + method.rpartition(":")[2] if ":" in method else method


def differences(ours: Settings, theirs: Settings) -> list[str]:
    """The settings that make `theirs` another job, in words."""
    return [
        f"{flag(field.name)} is {mine!r} here and {other!r} there"
        for field, mine, other in zip(FIELDS.values(), ours, theirs, strict=True)
        if mine != other and field.setting.defines_job
    ]
