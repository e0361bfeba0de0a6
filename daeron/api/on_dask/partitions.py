"""What runs on Dask's workers: each partition is a site, which answers the finish's questions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from daeron.api.finishing import Work, work_of
from daeron_node.arrays import Floats
from daeron_node.data.options import ReadOptions
from daeron_node.errors import NoRowPasses
from daeron_node.formula.basis import Basis
from daeron_node.model.linear import LinearObjective
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.questions.base import Question
from daeron_node.shards.assemble import NoCompleteRows
from daeron_node.shards.load import Opened, open_memory
from daeron_node.shards.samples import FormulaSamples
from daeron_node.sums.sites import linear_objective, place
from daeron_node.sums.vectors import answer_vector


class Turn(NamedTuple):
    """A question's place among all that a fit asks."""

    program: int
    question: int  # from 0


class Reading(NamedTuple):
    """What the client is told of a partition."""

    schema: Schema | None  # None if it has no usable row
    rows: int = 0
    dropped_rows: int = 0
    notices: tuple[str, ...] = ()
    refusal: str = ""  # why it has none, unless it is empty


def _open(table: Any, apart: Mapping[str, Any], options: ReadOptions, notices: list[str]) -> Opened:
    values = dict(apart)
    return open_memory(table, values.pop("y", None), options, notices.append, **values)


def samples_of(table: Any, apart: Mapping[str, Any], options: ReadOptions) -> FormulaSamples | None:
    """What a formula's knots and centres are found from, if it has any."""
    try:
        return _open(table, apart, options, []).samples if table.shape[0] else None
    except (NoCompleteRows, NoRowPasses):
        return None


def formula_of(samples: FormulaSamples | None) -> Any:
    return None if samples is None else samples.formula


class Partition:
    """Dask may rebuild or copy it at any time, so it answers only the question that follows its last."""

    objective: LinearObjective

    def __init__(
        self, table: Any, apart: Mapping[str, Any], options: ReadOptions, settings: Settings, basis: Basis
    ) -> None:
        self.turn: Turn | None = None
        self.reading = Reading(None)
        self.size = 0
        if not table.shape[0]:
            return
        notices: list[str] = []
        try:
            shard = _open(table, apart, options, notices).shard(basis)
        except (NoCompleteRows, NoRowPasses) as error:
            dropped = table.shape[0] * isinstance(error, NoCompleteRows)
            self.reading = Reading(None, dropped_rows=dropped, refusal=str(error))
            return
        self.objective = linear_objective(shard, settings)
        self.reading = Reading(shard.schema, self.objective.rows, shard.dropped_rows, tuple(notices))
        self.size = 8 * self.objective.cells

    def __sizeof__(self) -> int:
        """So that Dask brings the questions to the rows, and not the rows to the questions."""
        return self.size

    def answer(self, question: Question[Any], turn: Turn, job: Schema | None) -> Floats | None:
        """None if it has missed a question. `job` comes with a program's first."""
        if job is not None and self.reading.schema is not None:
            place(self.objective, self.reading.schema, job)
        elif self.turn != turn._replace(question=turn.question - 1):
            return None
        self.turn = None
        vector = answer_vector(question, self.objective)
        self.turn = turn
        return vector


def reading_of(partition: Partition) -> Reading:
    return partition.reading


def answer_all(
    partitions: Sequence[Partition], question: Question[Any], turn: Turn, job: Schema | None
) -> tuple[Floats, list[Work]] | None:
    """The sum over some of a worker's partitions, and each one's work. None if one can't answer."""
    total = np.zeros(1)
    for partition in partitions:
        if (vector := partition.answer(question, turn, job)) is None:
            return None
        total = total + vector
    return total, [work_of(partition.objective) for partition in partitions]
