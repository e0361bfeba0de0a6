"""The records that nodes replicate. Each has one writer, and is never changed once written.

A model is a vector in the user's units: the intercept, then one coefficient for each feature.
A multinomial model has one number for each class in each of those places.
Records are encoded by position, so new fields go at the end, with a default.
"""

import re
from typing import NamedTuple

from daeron_node.arrays import NO_VECTOR, Vector
from daeron_node.limits import MAX_NAME_LENGTH
from daeron_node.model.metric import Metric
from daeron_node.protocol.profiles import Remarks
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.statistics import Statistics


class Identity(NamedTuple):
    """One process. Of two with one name, the higher incarnation is the newer."""

    name: str
    incarnation: int
    process_id: int  # drawn at random when the process starts
    address: str


class Site(NamedTuple):
    """The rows that one process holds."""

    name: str
    process_id: int
    rows: int
    weight: float  # the number of rows, or the sum of their frequency weights
    cells: int  # the numbers that a pass over them reads
    revision: int = 0  # rises when the rows change
    fingerprint: int = 0  # of the rows, or 0


class Member(NamedTuple):
    """A node with an entry in the table."""

    identity: Identity
    sites: tuple[Site, ...]  # its own, and then those of its edges
    revision: int = 0  # rises when any other field changes
    patience: float = 0.0  # seconds for which a call that holds Python's lock may keep it silent


class View(NamedTuple):
    """Who is in the group. The leader writes it."""

    version: int
    leader: int  # process id
    members: tuple[Member, ...]  # in the order of the table's entries
    schema: Schema

    @property
    def key(self) -> tuple[int, int]:
        return self.version, self.leader

    @property
    def listed_sites(self) -> list[Site]:
        """An edge that has moved may be listed under two hubs for a moment, and counts once."""
        return list({site.process_id: site for member in self.members for site in member.sites}.values())

    @property
    def sites(self) -> list[Site]:
        """Those that count. Of several with the same rows the first by name does; the rest are replicas."""
        listed = self.listed_sites
        holders: dict[int, Site] = {}
        for site in listed:
            holder = holders.setdefault(site.fingerprint, site)
            if site.fingerprint and holder is not site and name_order(site.name) < name_order(holder.name):
                holders[site.fingerprint] = site
        return [site for site in listed if not site.fingerprint or holders[site.fingerprint] is site]


class Anchor(NamedTuple):
    """What the table is added to. Entries merge only under one anchor."""

    number: int  # unique in the job, since it counts from the leader's process id
    point: Vector
    round: int
    base: Vector = NO_VECTOR  # is added to the entries: those of members that have gone, or what cancels all
    since: tuple[int, ...] = ()  # for each member, the anchor at which its entry began; empty for this one
    squares: float = 0.0  # the sum over past rounds of the squared number of agents


class Steering(NamedTuple):
    """How the members step."""

    awake: bool = False  # whether they do. The default method's also wake by themselves.
    metric: Metric | None = None
    metric_version: int = 0
    is_complete: bool = False  # the metric is of every site of the view that it was made in
    loss: float = 0.0  # where the metric was measured, with the penalty
    width: float = 0.0  # over which the next one smooths a kink
    reach: float = 0.0  # the longest move over which the metric holds, or 0 for any
    tuned: float = 0.0  # the present strength of a penalty that is "auto"


class Incumbent(NamedTuple):
    """The best model so far."""

    best: Vector
    loss: float | None = None  # None until it has been measured
    gap: float | None = None  # as a share of the loss
    verdict: str = ""  # once the work is over: "converged", "separable" or "gave up"
    proven: bool = False  # the gap is a bound, and no estimate
    precision: Vector = NO_VECTOR  # with a verdict: how far each number may be from the optimum's
    redundant: tuple[int, ...] = ()  # coordinates that others can stand in for
    separating: tuple[int, ...] = ()  # coordinates that have no finite optimum
    tuned: float = 0.0
    statistics: Statistics | None = None  # with a verdict


class Plan(NamedTuple):
    """The leader's present orders. Within a view, the highest version wins."""

    version: int
    anchor: Anchor
    steering: Steering
    incumbent: Incumbent  # it has a loss only if the finish has measured it on the sites of this view
    edition: int = 0  # the version of the plan that brought the incumbent
    latest: float | None = None  # the network's loss when the leader last knew it


class Snapshot(NamedTuple):
    """What is published and stored, and what a job resumes from."""

    view: int
    plan: int
    group: int  # the version of the view, or in a checkpoint of format 1 a lower one
    schema: Schema
    incumbent: Incumbent
    peers: tuple[Identity, ...]
    process_count: int
    rows: int
    round: int
    step: float = 0.0
    members: tuple[str, ...] = ()  # the names of the sites that the incumbent is for, sorted
    remarks: Remarks = Remarks()  # the coordinator's
    tracked: bool = False  # it is the table's model, of which there are many under one plan

    @property
    def covered(self) -> tuple[str, ...]:
        """The names whose rows the incumbent is for: the members, and their replicas."""
        replicas = (name for name, holder in self.remarks.replicas if holder in self.members)
        return (*self.members, *replicas)


_NAME = re.compile(rf"[^\W_][\w.@-]{{0,{MAX_NAME_LENGTH - 1}}}")
NAME_RULE = f"up to {MAX_NAME_LENGTH} letters, digits and . _ - @, starting with a letter or digit"


def is_valid_name(name: str) -> bool:
    """Names become file names, so none may hold a separator or start with a dot."""
    return _NAME.fullmatch(name) is not None and len(name.encode()) <= 200


def name_order(name: str) -> tuple[tuple[str, ...], str]:
    """Sorts node-2 before node-10."""
    return tuple(part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)), name
