"""A regression: the same program as any job's, between the rules that come before it and its model file."""

import re
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from daeron_node.arrays import Floats, Integers, Mask
from daeron_node.consortium.agreement import Agreement, Refusal
from daeron_node.consortium.analysis import Analysis, TooFewRows
from daeron_node.consortium.counts import (
    Counts,
    check_cells,
    check_size,
    column_of_each_feature,
    count_rows,
    schema_in_use,
)
from daeron_node.consortium.features import Features
from daeron_node.consortium.fit_questions import COUNTS_TOLD, Recount, fit_questions
from daeron_node.consortium.messages import Order
from daeron_node.consortium.roles import as_numbers, table_of
from daeron_node.consortium.rows import Choice, SiteRows
from daeron_node.errors import DaeronError, InputError
from daeron_node.formula.basis import Basis, check_basis, learnt_in
from daeron_node.model.constraints import parse_constraint
from daeron_node.model.families import FAMILIES
from daeron_node.model.splits import held_out_weights
from daeron_node.programs.analysis import analyse
from daeron_node.programs.base import Program, ask
from daeron_node.programs.basis import agree_basis
from daeron_node.programs.leverage import singling_out
from daeron_node.protocol.coordinates import check_references
from daeron_node.protocol.names import listed
from daeron_node.protocol.schema import Schema, feature_count, validate
from daeron_node.protocol.shapes import WIDEST_FACTOR, class_count, dimension
from daeron_node.protocol.state import Incumbent, Snapshot
from daeron_node.questions.at_site import AtSite
from daeron_node.questions.base import Question
from daeron_node.questions.expand import Expand
from daeron_node.questions.held_out import Validate
from daeron_node.questions.outline import Outline
from daeron_node.questions.samples import ABOUT_SAMPLES
from daeron_node.records.model import model_pieces
from daeron_node.records.result import SUCCESSES, to_model
from daeron_node.shards.groups import group_codes
from daeron_node.shards.samples import FormulaSamples
from daeron_node.sums.in_process import add_up
from daeron_node.sums.sites import linear_objective, place
from daeron_node.sums.together import together
from daeron_node.sums.vectors import answer_length, answer_vector

_LARGEST_CELL = 2  # that leverage can tell from an ordinary row of a small study
_MOST_POSSIBLE_FEATURES = 100_000
_TOO_WIDE = f"a consortium's model has a limit of {WIDEST_FACTOR:,} coefficients"


class Fit(Analysis):
    settings_taken: ClassVar[tuple[str, ...]] = (
        *("target", "loss", "quantile", "huber_delta", "l1", "l2", "tune", "intercept", "constraint"),
        *("columns", "drop", "text", "numbers", "event", "weights", "offset", "exposure"),
        *("reference", "errors", "holdout", "weight_type"),
        *("time", "entry", "strata", "cluster", "by_site", "formula", "where"),
    )
    counts_told = COUNTS_TOLD

    def __init__(self, agreement: Agreement, order: Order, site: str) -> None:
        super().__init__(agreement, order, site)
        settings = self.settings
        if settings.loss not in FAMILIES:
            raise Refusal("a consortium fits only the built-in losses")
        constraint = parse_constraint(settings.constraint)
        if constraint.lower > 0 or constraint.upper < 0 or constraint.total:
            raise Refusal("a --constraint must allow 0, since the analyst may not choose the coefficients")
        self.features = Features(agreement, settings)
        if feature_count(self.features.widest) > _MOST_POSSIBLE_FEATURES:
            raise Refusal(f"{_TOO_WIDE}; declare fewer levels, or narrower ranges for those that are numbers")
        check_references(settings, self.features.widest)
        names = [role.name for role in self.features.roles]
        self.columns = tuple(dict.fromkeys(filter(None, names)))
        self.named_sites = tuple(agreement.sites) if self.rules.by_site else ()
        self.tells_sites_apart |= self.rules.by_site and bool(
            settings.by_site or settings.holdout or "" in names
        )
        self.blank = Counts.blank(self.features, len(self.named_sites))
        self.needs_basis = bool(learnt_in(settings.formula))
        self.count_length = 0 if self.needs_basis else len(self.blank.flat())
        self.questions = fit_questions(settings)
        self.own_counts: Counts | None = None
        self.schema = self.features.widest
        self.is_placed = False

    # At each site

    def choose(self, rows: SiteRows) -> Choice:
        chosen, weights = super().choose(rows).chosen, None
        if self.settings.weights:
            weights = np.abs(as_numbers(rows[self.features.terms["weights"]]).values)
            chosen = chosen & (weights != 0)  # so a column of weights is a filter too
        if not self.settings.holdout:
            return Choice(chosen)
        held, used = np.zeros(len(rows)), chosen & rows.complete(self.columns)
        count, clusters = int(used.sum()), None
        if self.settings.cluster:
            table = table_of(rows, self.features.roles, used, self.site)
            clusters = group_codes(table, "cluster", np.ones(count, dtype=np.bool_))
        held[used] = self._held(count, None if weights is None else weights[used], clusters)
        return Choice(chosen, held)

    def _held(self, rows: int, weights: Floats | None, clusters: Integers | None) -> Floats:
        """The weight that `linear_objective` holds out of each row."""
        return held_out_weights(rows, self.settings.holdout, weights, self.settings.weight_type, clusters)

    def count(self, rows: SiteRows, choice: Choice) -> Floats:
        self.table = table_of(rows, self.features.roles, choice.chosen, self.site)
        if np.count_nonzero(~self.table.incomplete()) < self.rules.min_rows:
            raise TooFewRows
        if not self.needs_basis:
            return self._count(())
        self.samples = FormulaSamples(self.table, self.settings.formula, self.features.target_kind)
        return np.zeros(0)

    def _count(self, basis: Basis) -> Floats:
        shard, parts = self.features.shard(self.table, basis)
        count = len(shard.target)
        held = self._held(count, shard.weights, shard.cluster) if self.settings.holdout else np.zeros(count)
        is_fitted = held < (1.0 if shard.weights is None else shard.weights)
        if np.count_nonzero(is_fitted) < self.rules.min_rows:
            raise TooFewRows
        counts = self.own_counts = Counts.blank(self.features, len(self.named_sites))._replace(parts=parts)
        count_rows(counts, shard, is_fitted, held > 0, self.features.widest, self.rules.min_count)
        if self.named_sites:
            counts.dropped[self.named_sites.index(self.site)] = shard.dropped_rows
        self.own_schema = shard.schema
        self.objective = linear_objective(shard, self.settings)
        self.objective.site = self.site
        return counts.flat()

    def settle(self, present: Mask) -> None:
        if self.own_counts is not None:
            self.schema = schema_in_use(self.blank.filled(present), self.features.widest)
            place(self.objective, self.own_schema, self.schema)
            self.is_placed = True

    def admit(self, question: Question[Any]) -> None:
        if isinstance(question, (*ABOUT_SAMPLES, Recount)) == self.is_placed:
            raise Refusal("a question comes out of its turn")
        if isinstance(question, Recount):
            question.check(len(self.blank.flat()), 1)
            return
        question.check(dimension(self.schema), class_count(self.schema))
        if isinstance(question, Validate) and question.sites != self.named_sites:
            raise Refusal("by-site: a question asks for numbers by site")
        if isinstance(question, Expand | Outline) and question.fold and not self.settings.tune:
            raise Refusal("a question is about a fold, but the analysis has no cross-validation")

    def answer(self, question: Question[Any]) -> Floats:
        if isinstance(question, AtSite) and question.site == self.site and not self._may_stand_alone:
            return np.ones(answer_length(question))  # as if it overflowed, which leaves this site out
        if not isinstance(question, Recount):
            return answer_vector(question, self.objective if self.is_placed else self.samples)
        if question.present is not None:
            self.settle(question.present > 0)
            return np.zeros(1)
        check_basis(self.settings.formula, question.basis)
        return np.append(self._count(question.basis), 0.0)

    @cached_property
    def _may_stand_alone(self) -> bool:
        """Whether this site's own estimates meet the rules that the pooled ones must."""
        if not (self.settings.by_site and self.is_placed and self.own_counts):
            return False
        try:
            self._check(self.own_counts, self.schema, sites=1)
            add_up(self._screen(self.schema), [self.objective])
        except Refusal:
            return False
        return True

    # At the runner

    def program(self, counts: Floats) -> Program[bytes]:
        basis: Basis = ()
        if self.needs_basis:
            basis = yield from self._agree_basis()
            counts = (yield from ask(Recount(basis, len(self.blank.flat())))).counts
        pooled = self.blank.filled(counts)
        schema = schema_in_use(pooled, self.features.widest)._replace(basis=basis)
        self._check(pooled, schema, len(self.agreement.sites))
        try:
            check_references(self.settings, validate(schema))
        except InputError as error:
            raise Refusal(str(error)) from None  # it names only levels that the model file would
        if self.needs_basis:
            yield from ask(Recount(basis, 0, np.sign(counts)))
        fitting = analyse(self.settings, schema, None, self.named_sites)
        if self.settings.by_site:  # a site that stays out of its own fit would spoil a shared exchange
            yield from self._screen(schema)
            found = yield from fitting
        else:
            _, found = yield from together(self._screen(schema), fitting)
        if found.verdict not in SUCCESSES:
            raise DaeronError("the fit did not reach its optimum, and only a finished one is released")
        return self._model_file(schema, self._without_small_groups(found, pooled.rows[1]), pooled)

    def _agree_basis(self) -> Program[Basis]:
        try:
            return (yield from agree_basis(self.settings.formula, self.rules.min_count))
        except InputError as error:
            raise Refusal(re.sub(r", which are [^;]*", "", str(error))) from None  # without the knots' values

    def _check(self, counts: Counts, schema: Schema, sites: int) -> None:
        check_cells(counts, self.features, self.rules.min_count)
        if dimension(schema) > WIDEST_FACTOR:
            raise Refusal(_TOO_WIDE)
        if self.rules.min_count > 1:
            check_size(counts, self.features, schema, sites, self.rules.min_count)

    def _screen(self, schema: Schema) -> Program[None]:
        cell_rows = min(self.rules.min_count - 1, _LARGEST_CELL)
        if cell_rows and (blamed := (yield from singling_out(schema, cell_rows))):
            names = [self.features.terms.get("weights", ""), *column_of_each_feature(schema)]
            culprits = listed(dict.fromkeys(filter(None, (names[at] for at in blamed)))) or "several columns"
            raise Refusal(f"min-count: the model singles a row out, chiefly by {culprits}")
        self.is_cleared = True

    def _without_small_groups(self, found: Incumbent, held_rows: float) -> Incumbent:
        statistics = found.statistics
        if statistics is None or statistics.calibration is None:
            return found
        weights = statistics.calibration[:, 0]
        if weights.min() / weights.sum() * held_rows >= self.rules.min_count:
            return found
        return found._replace(statistics=statistics._replace(calibration=None))

    def _model_file(self, schema: Schema, found: Incumbent, pooled: Counts) -> bytes:
        sites = tuple(self.agreement.sites)
        snapshot = Snapshot(
            view=0,
            plan=0,
            group=0,
            schema=schema,
            incumbent=found,
            peers=(),
            process_count=len(sites),
            rows=round(pooled.rows[0]),
            round=0,
            members=sites,
        )
        model = to_model(self.settings, snapshot)
        model.details["dropped_rows"] = dict(zip(self.named_sites, map(round, pooled.dropped), strict=True))
        return b"".join(model_pieces(model))
