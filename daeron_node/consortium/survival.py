"""A consortium's survival curves. The grid comes from sums, so no analyst can move a time past one row."""

from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.consortium.agreement import Agreement, Refusal
from daeron_node.consortium.counts import check_cells, schema_in_use
from daeron_node.consortium.fit import Fit
from daeron_node.consortium.messages import Order
from daeron_node.errors import InputError
from daeron_node.programs.base import Program
from daeron_node.programs.survival import (
    MOST_ROUND_TIMES,
    SETTINGS_TAKEN,
    group_codes,
    life_tables,
    with_groups,
)
from daeron_node.questions.base import Question
from daeron_node.questions.life_table import CountEvents, LocateTimes
from daeron_node.records.survival import curves_to_json


class Survival(Fit):
    """It reads and counts its rows as a Cox model of its groups does."""

    settings_taken = (*SETTINGS_TAKEN, "loss", "text")

    def __init__(self, agreement: Agreement, order: Order, site: str) -> None:
        super().__init__(agreement, order._replace(settings=with_groups(order.settings)), site)
        if self.needs_basis:
            raise Refusal("a consortium's survival curves take no knots, centres or scales")
        self.questions = {
            LocateTimes: "the mean and the variance of the times",
            CountEvents: "counts of events and of rows at risk in each group, on a grid of times",
        }

    def admit(self, question: Question[Any]) -> None:
        super().admit(question)
        if isinstance(question, CountEvents):
            has_own_groups = np.array_equal(question.codes, group_codes(self.schema)[1])
            if not has_own_groups or len(question.times) > MOST_ROUND_TIMES:
                raise Refusal("a question is about other groups or more times than the signed analysis")

    def program(self, counts: Floats) -> Program[bytes]:
        pooled = self.blank.filled(counts)
        check_cells(pooled, self.features, self.rules.min_count)
        schema = schema_in_use(pooled, self.features.widest)
        try:
            return curves_to_json((yield from life_tables(schema, least=self.rules.min_count)))
        except InputError as error:
            raise Refusal(str(error)) from None
