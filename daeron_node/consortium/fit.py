"""A regression: the same program as any job's, between the rules that come before it and its model file."""

from functools import cached_property
from typing import Any

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.consortium.agreement import Agreement, Refusal
from daeron_node.consortium.analysis import Analysis, TooFewRows
from daeron_node.consortium.counts import (
    Counts,
    check_counts,
    column_of_each_feature,
    count_groups,
    count_rows,
    schema_in_use,
)
from daeron_node.consortium.messages import Order
from daeron_node.consortium.roles import as_numbers, assign_roles, table_of, widest_schema
from daeron_node.consortium.rows import Choice, SiteRows
from daeron_node.constraints import parse_constraint
from daeron_node.data.assemble import assemble
from daeron_node.data.options import ReadOptions
from daeron_node.errors import DaeronError, InputError
from daeron_node.model.families import FAMILIES, make_family
from daeron_node.model.splits import are_frequencies, held_out_weights
from daeron_node.problem.coordinates import check_references, pinned_coordinates
from daeron_node.programs.analysis import analyse
from daeron_node.programs.base import Program
from daeron_node.programs.leverage import singling_out
from daeron_node.protocol.schema import Schema, listed, validate
from daeron_node.protocol.shapes import WIDEST_FACTOR, class_count, dimension
from daeron_node.protocol.state import Incumbent, Snapshot
from daeron_node.questions.at_site import AtSite
from daeron_node.questions.base import Question
from daeron_node.questions.expand import Expand
from daeron_node.questions.held_out import LocateScores, Validate
from daeron_node.questions.information import Inform
from daeron_node.questions.leverage import CrossProducts, Leverage
from daeron_node.questions.nuisance import TryNuisance
from daeron_node.questions.outline import Outline
from daeron_node.questions.residuals import Residuals
from daeron_node.questions.survey import Survey
from daeron_node.questions.variances import FeatureMoments
from daeron_node.records.model import model_pieces
from daeron_node.records.result import SUCCESSES, to_model
from daeron_node.sums.in_process import add_up
from daeron_node.sums.sites import linear_objective, place
from daeron_node.sums.together import together
from daeron_node.sums.vectors import answer_length, answer_vector

_LARGEST_CELL = 2  # that leverage can tell from an ordinary row of a small study


class Fit(Analysis):
    settings_taken = (
        *("target", "loss", "quantile", "huber_delta", "l1", "l2", "tune", "intercept", "constraint"),
        *("columns", "drop", "text", "numbers", "event", "weights", "offset", "exposure"),
        *("reference", "errors", "holdout", "weight_type"),
        *("time", "entry", "strata", "cluster", "by_site"),
    )
    counts_told = "counts of rows: in all, in each level and class, and where a column is not 0 or not 1"

    def __init__(self, agreement: Agreement, order: Order, site: str) -> None:
        super().__init__(agreement, order, site)
        settings = self.settings
        if settings.loss not in FAMILIES:
            raise Refusal("a consortium fits only the built-in losses")
        constraint = parse_constraint(settings.constraint)
        if constraint.lower > 0 or constraint.upper < 0 or constraint.total:
            raise Refusal("a --constraint must allow 0, since the analyst may not choose the coefficients")
        self.family = make_family(settings)
        self.roles = assign_roles(agreement, settings)
        self.terms = {role.role: role.name for role in self.roles if role.role != "feature"}
        self.columns = tuple(dict.fromkeys(role.name for role in self.roles))
        self.widest = widest_schema(self.roles, settings)
        check_references(settings, self.widest)
        self.named_sites = tuple(agreement.sites) if self.rules.by_site else ()
        self.tells_sites_apart = self.rules.by_site and bool(settings.by_site or settings.holdout)
        self.blank = Counts.blank(self.widest, len(self.named_sites))
        self.count_length = len(self.blank.flat())
        self.questions = self._questions()

    def _questions(self) -> dict[type[Any], str]:
        questions: dict[type[Any], str] = {
            Survey: "the total weight, and rough means and spreads of the columns",
            CrossProducts: "sums of the products of pairs of features",
            Leverage: "counts of the rows that the features single out",
            Expand: "the loss, its gradient and its curvature at a trial model",
            Inform: "the curvature and the scatter of the gradients at the fitted model",
        }
        if self.widest.multiclass:
            questions[Outline] = "parts of the curvature at a trial model"
        if self.family.kink:
            questions[Residuals] = "a histogram of the sizes of the residuals"
        if self.family.nuisance:
            questions[TryNuisance] = "the likelihood's derivatives in the dispersion"
        if self.settings.tune:
            questions[FeatureMoments] = "the features' means and variances"
        if self.settings.holdout:
            questions[LocateScores] = "the mean and variance of the held-out rows' scores"
            questions[Validate] = "the loss on the held-out rows, and a histogram of their scores"
        return questions

    # At each site

    def choose(self, rows: SiteRows) -> Choice:
        chosen = super().choose(rows).chosen
        weights = as_numbers(rows[self.terms["weights"]]).values if "weights" in self.terms else None
        if weights is not None:
            chosen = chosen & (weights != 0)  # so a column of weights is a filter too
        if not self.settings.holdout:
            return Choice(chosen)
        held, used = np.zeros(len(rows)), self._used(rows, chosen)
        held[used] = self._held(int(used.sum()), None if weights is None else np.abs(weights[used]))
        return Choice(chosen, held)

    def _used(self, rows: SiteRows, chosen: Mask) -> Mask:
        used = chosen & rows.complete(self.columns)
        if "exposure" in self.terms and self.family.target_kind == "count":
            exposure, target = (as_numbers(rows[self.terms[role]]).values for role in ("exposure", "target"))
            used &= (exposure != 0) | (target != 0)
        if "entry" in self.terms:
            used &= (
                as_numbers(rows[self.terms["entry"]]).values != as_numbers(rows[self.terms["time"]]).values
            )
        return used

    def _held(self, rows: int, weights: Floats | None) -> Floats:
        """The weight that `linear_objective` holds out of each row."""
        if are_frequencies(weights, self.settings.weight_type):
            return held_out_weights(rows, self.settings.holdout, weights)
        return held_out_weights(rows, self.settings.holdout) * (1.0 if weights is None else weights)

    def count(self, rows: SiteRows, choice: Choice) -> Floats:
        used = self._used(rows, choice.chosen)
        if np.count_nonzero(used) < self.rules.min_rows:
            raise TooFewRows
        options = ReadOptions(target_kind=self.family.target_kind, every_column=True)
        shard = assemble(table_of(rows, self.roles, used), options)
        count = len(shard.target)
        held = self._held(count, shard.weights) if self.settings.holdout else np.zeros(count)
        is_fitted = held < (1.0 if shard.weights is None else shard.weights)
        if np.count_nonzero(is_fitted) < self.rules.min_rows:
            raise TooFewRows
        counts = count_rows(shard, is_fitted, held > 0, self.widest, len(self.named_sites))
        counts.groups[:] = count_groups(shard, is_fitted, self.rules.min_count)
        if self.named_sites:
            incomplete = choice.chosen & ~rows.complete(self.columns)
            counts.dropped[self.named_sites.index(self.site)] = np.count_nonzero(incomplete)
        self.own_counts = counts
        self.own_schema = shard.schema
        self.objective = linear_objective(shard, self.settings)
        self.objective.site = self.site
        return counts.flat()

    def settle(self, present: Mask) -> None:
        self.schema = schema_in_use(self.blank.filled(present), self.widest)
        place(self.objective, self.own_schema, self.schema)

    def admit(self, question: Question[Any]) -> None:
        question.check(dimension(self.schema), class_count(self.schema))
        if isinstance(question, Validate) and question.sites != self.named_sites:
            raise Refusal("by-site: a question asks for numbers by site")
        if isinstance(question, Expand | Outline) and question.fold and not self.settings.tune:
            raise Refusal("a question is about a fold, but the analysis has no cross-validation")

    def answer(self, question: Question[Any]) -> Floats:
        if isinstance(question, AtSite) and question.site == self.site and not self._may_stand_alone:
            return np.ones(answer_length(question))  # as if it overflowed, which leaves this site out
        return answer_vector(question, self.objective)

    @cached_property
    def _may_stand_alone(self) -> bool:
        """Whether this site's own estimates meet the rules that the pooled ones must."""
        try:
            self._check(self.own_counts, self.schema, sites=1)
            add_up(self._screen(self.schema), [self.objective])
        except Refusal:
            return False
        return self.settings.by_site

    # At the runner

    def program(self, counts: Floats) -> Program[bytes]:
        pooled = self.blank.filled(counts)
        schema = schema_in_use(pooled, self.widest)
        self._check(pooled, schema, len(self.agreement.sites))
        fitting = analyse(self.settings, schema, None, self.named_sites)
        if self.settings.by_site:  # a site that stays out of its own fit would spoil a shared exchange
            yield from self._screen(schema)
            found = yield from fitting
        else:
            _, found = yield from together(self._screen(schema), fitting)
        if found.verdict not in SUCCESSES:
            raise DaeronError("the fit did not reach its optimum, and only a finished one is released")
        return self._model_file(schema, self._without_small_groups(found, pooled.rows[1]), pooled)

    def _check(self, counts: Counts, schema: Schema, sites: int) -> None:
        settings, least = self.settings, self.rules.min_count
        fitted_rows, held_rows = counts.rows
        clusters, rows_in_strata = counts.groups
        check_counts(counts, self.widest, self.terms.get("weights", ""), least)
        try:
            check_references(settings, validate(schema))
        except InputError as error:
            raise Refusal(str(error)) from None  # it names only levels that the model file would
        if dimension(schema) > WIDEST_FACTOR:
            raise Refusal(f"a consortium's model has a limit of {WIDEST_FACTOR:,} coefficients")
        if least == 1:
            return
        coefficients = dimension(schema) - len(pinned_coordinates(settings, schema))
        if rows_in_strata < least * coefficients:
            counted = f", in those strata of {settings.strata!r} that have as many" if settings.strata else ""
            raise Refusal(f"min-count: there are fewer than {least} rows for each coefficient{counted}")
        if settings.cluster and clusters <= max(coefficients, sites, least - 1):
            raise Refusal(
                f"min-count: the errors would give the clusters of {settings.cluster!r} away; "
                f"there must be at least {least}, and more than there are coefficients or sites"
            )
        if (
            settings.loss == "quantile"
            and fitted_rows * min(settings.quantile, 1 - settings.quantile) < least
        ):
            raise Refusal(f"min-count: fewer than {least} rows lie beyond this quantile of {schema.target!r}")
        if settings.holdout and held_rows < least:
            raise Refusal(f"min-count: --holdout keeps fewer than {least} rows aside")

    def _screen(self, schema: Schema) -> Program[None]:
        cell_rows = min(self.rules.min_count - 1, _LARGEST_CELL)
        if cell_rows and (blamed := (yield from singling_out(schema, cell_rows))):
            names = [self.terms.get("weights", ""), *column_of_each_feature(schema)]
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
