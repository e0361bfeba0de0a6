"""What a kind of analysis must provide. The site sees to the masks, the log and the ledger."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.consortium.agreement import Agreement, Refusal
from daeron_node.consortium.messages import Order
from daeron_node.consortium.roles import empty_table, input_roles, table_of
from daeron_node.consortium.rows import Choice, SiteRows
from daeron_node.data.table import Table
from daeron_node.formula.expressions import parse_filter
from daeron_node.programs.base import Program
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.settings import FIELDS
from daeron_node.questions.base import Question
from daeron_node.shards.evaluate import Evaluator


class TooFewRows(Exception):
    """This site is under min-rows. Nobody is told which site it is."""


def has_small_cell(cells: Floats, least: int) -> bool:
    return bool(((cells > 0) & (cells < least)).any())


class Analysis(ABC):
    """One attempt at an order. Each site makes its own, and calls the methods in the order they stand in."""

    settings_taken: ClassVar[tuple[str, ...]]  # any other must have its default
    options_taken: ClassVar[tuple[str, ...]] = ()
    counts_told: ClassVar[str]  # for the officer: what the counts are of

    columns: tuple[str, ...]  # the declared ones that the result is about
    count_length: int
    tells_sites_apart: bool  # then each site's own rows must also differ enough from an earlier result's
    questions: Mapping[type[Any], str]  # those that it may ask, and for the officer what their answers hold

    def __init__(self, agreement: Agreement, order: Order, site: str) -> None:
        """Raises InputError for what can be refused with no rows. An analyst has the empty `site`."""
        self.agreement = agreement
        self.rules = agreement.rules
        self.settings = order.settings
        self.options = dict(order.options)
        self.site = site
        self.is_cleared = False  # the program may set it once no refusal can follow, which saves an exchange
        if len(agreement.sites) < self.rules.min_sites:
            raise Refusal(f"min-sites: the consortium has fewer than {self.rules.min_sites} sites")
        for name, field in FIELDS.items():
            if name not in self.settings_taken and getattr(self.settings, name) != field.default:
                raise Refusal(f"a consortium's {order.kind} takes no {field.flag}")
        if self.settings.by_site and not self.rules.by_site:
            raise Refusal("by-site: the consortium file lets no result tell the sites apart")
        if len(self.options) < len(order.options) or self.options.keys() - set(self.options_taken):
            raise Refusal(f"a consortium's {order.kind} doesn't take these options")
        check_settings(self.settings)
        self.filter_roles = input_roles(agreement, None, self.settings.where)
        self.tells_sites_apart = not all(role.name for role in self.filter_roles)
        self._passing(empty_table(self.filter_roles))

    def _passing(self, table: Table) -> Mask:
        if not self.settings.where:
            return np.ones(table.rows, dtype=np.bool_)
        with np.errstate(all="ignore"):
            test = Evaluator(table, mentions=not table.rows).truths(parse_filter(self.settings.where))
        return np.asarray(test.values == 1)

    def column_sets(self) -> list[tuple[str, ...]]:
        """The result rests on the rows that are complete in each of these. The ledger holds each."""
        return [self.columns]

    def choose(self, rows: SiteRows) -> Choice:
        """The rows that pass the filter, which the ledger compares with those of earlier results."""
        everyone = np.ones(len(rows), dtype=np.bool_)
        return Choice(self._passing(table_of(rows, self.filter_roles, everyone, self.site)))

    @abstractmethod
    def count(self, rows: SiteRows, choice: Choice) -> Floats:
        """This site's part of the first sum. Raises TooFewRows, or InputError."""

    @abstractmethod
    def program(self, counts: Floats) -> Program[bytes]:
        """At the runner alone: from the pooled counts to what the analyst gets. Raises Refusal."""

    @abstractmethod
    def settle(self, present: Mask) -> None:
        """Before the first question: which of the pooled counts are above 0."""

    @abstractmethod
    def admit(self, question: Question[Any]) -> None:
        """It is one of `questions`. Raises Refusal or ValueError unless the signed order calls for it."""

    @abstractmethod
    def answer(self, question: Question[Any]) -> Floats:
        """As `answer_vector`."""
