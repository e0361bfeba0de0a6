"""The client's side of a fit on Dask. It runs the finish, and no row comes to it."""

from collections.abc import Iterator, Mapping
from functools import partial, reduce
from typing import Any

import dask
import numpy as np
from distributed import wait

from daeron.api.finishing import FitWithoutNodes, Work
from daeron.api.messages import notify
from daeron.api.on_dask import partitions as on_worker
from daeron.api.on_dask.collections import aligned, in_whole_rows
from daeron.api.on_dask.partitions import Partition, Reading, Turn
from daeron.local.sites import check_two_classes
from daeron_node.data.options import ReadOptions
from daeron_node.errors import DaeronError, InputError
from daeron_node.formula.basis import Basis
from daeron_node.programs.base import Steps
from daeron_node.programs.basis import agree_basis
from daeron_node.protocol.coordinates import check_references
from daeron_node.protocol.merging import merge
from daeron_node.protocol.profiles import Remarks
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent
from daeron_node.runtime.objectives import read_options
from daeron_node.sums.driver import Run
from daeron_node.sums.vectors import answer_vector

_MOST_PROGRAMS = 50  # each loss of a partition starts another


class DaskFit(FitWithoutNodes):
    """Dask frees all that it holds for this fit when the object goes."""

    def __init__(self, client: Any, data: Any, apart: Mapping[str, Any], settings: Settings) -> None:
        """`apart` has `y`, and any of the row terms, where they are no columns of `data`."""
        super().__init__(settings)
        _check_settings(settings)
        self.client = client
        self.programs = 0
        data = in_whole_rows(data)
        given = {role: aligned(values, data, role) for role, values in apart.items() if values is not None}
        # Together, so that a step which shuffles the rows runs once for all of them.
        collections = client.persist([data, *given.values()])
        tables, *columns = map(_delayed, collections)
        inputs = [
            (table, dict(zip(given, rest, strict=True)))
            for table, *rest in zip(tables, *columns, strict=True)
        ]
        options = read_options(settings, ReadOptions())
        basis = self._basis(inputs, options) if settings.formula else ()
        partitions, readings = self._read(inputs, options, basis)
        if (agreed := _as_the_first(options, readings)) is not None:
            partitions, readings = self._read(inputs, agreed, basis)
        self._adopt(partitions, readings)

    def _read(self, inputs: list[Any], options: ReadOptions, basis: Basis) -> tuple[list[Any], list[Reading]]:
        make = dask.delayed(partial(Partition, options=options, settings=self.settings, basis=basis), "site")
        partitions = self.client.compute([make(table, apart) for table, apart in inputs])
        return partitions, self.client.gather(self.client.map(on_worker.reading_of, partitions))

    def _basis(self, inputs: list[Any], options: ReadOptions) -> Basis:
        client, sample = self.client, dask.delayed(partial(on_worker.samples_of, options=options), "samples")
        samples = client.compute([sample(table, apart) for table, apart in inputs])
        formulas = client.gather(client.map(on_worker.formula_of, samples))
        found = [(each, formula) for each, formula in zip(samples, formulas, strict=True) if formula]
        if not found:
            return ()
        run = Run(agree_basis(found[0][1]))
        while (question := run.request) is not None:
            assert not isinstance(question, Steps)
            answers = client.map(partial(answer_vector, question), [each for each, _ in found], pure=False)
            run.advance(np.sum(client.gather(answers), axis=0))
        return run.result

    def _adopt(self, partitions: list[Any], readings: list[Reading]) -> None:
        named = {f"partition-{number}": reading for number, reading in enumerate(readings)}
        schemas = [reading.schema for reading in readings if reading.schema is not None]
        if not schemas:
            raise InputError(next((it.refusal for it in readings if it.refusal), "there are no rows of data"))
        self.schema = reduce(merge, schemas)
        check_two_classes(self.schema, self.settings)
        check_references(self.settings, self.schema)
        self.rows = {name: reading.rows for name, reading in named.items() if reading.schema is not None}
        self.partitions = [each for each, name in zip(partitions, named, strict=True) if name in self.rows]
        self.work: list[Work] = [(None, 0.0)] * len(self.rows)
        # A partition with no usable row is no member, so its dropped rows go under the first's name.
        first, dropped = next(iter(self.rows)), dict.fromkeys(self.rows, 0)
        for name, reading in named.items():
            dropped[name if name in dropped else first] += reading.dropped_rows
        self.remarks = Remarks(tuple(sorted(pair for pair in dropped.items() if pair[1])))
        for notice in named[first].notices:
            notify(f"in {first}: {notice}")
        if total := sum(dropped.values()):
            notify(f"in all partitions, dropped {total:,} rows with missing cells")

    def _exchanges(self, run: Run[Incumbent]) -> Iterator[None]:
        self.programs += 1
        if self.programs > _MOST_PROGRAMS:
            raise DaeronError(f"Dask lost partitions {_MOST_PROGRAMS} times; its workers may lack memory")
        batches = self._batches()
        while (question := run.request) is not None:
            assert not isinstance(question, Steps)
            turn = Turn(self.programs, run.exchanges)
            job = None if turn.question else self.schema
            answer = partial(on_worker.answer_all, question=question, turn=turn, job=job)
            tasks = [
                self.client.submit(
                    answer,
                    [self.partitions[number] for number in numbers],
                    workers=[worker] if worker else None,
                    allow_other_workers=bool(worker),
                    pure=False,
                )
                for worker, numbers in batches
            ]
            replies = self.client.gather(tasks)
            if any(reply is None for reply in replies):
                return
            for (_, numbers), (_, work) in zip(batches, replies, strict=True):
                for number, done in zip(numbers, work, strict=True):
                    self.work[number] = done
            run.advance(np.sum([total for total, _ in replies], axis=0))
            yield None

    def _batches(self) -> list[tuple[str, list[int]]]:
        """The partitions' numbers, by the worker that holds them, in a batch for each of its threads."""
        wait(self.partitions)
        holders, threads = self.client.who_has(self.partitions), self.client.nthreads()
        by_worker: dict[str, list[int]] = {}
        for number, partition in enumerate(self.partitions):
            by_worker.setdefault(min(holders[partition.key], default=""), []).append(number)
        return [
            (worker, numbers[first :: threads.get(worker, 1)])
            for worker, numbers in by_worker.items()
            for first in range(min(threads.get(worker, 1), len(numbers)))
        ]

    def _work(self) -> list[Work]:
        return self.work


def _delayed(collection: Any) -> list[Any]:
    parts = collection.to_delayed(optimize_graph=False)
    return list(parts.ravel() if isinstance(parts, np.ndarray) else parts)


def _check_settings(settings: Settings) -> None:
    for needs_whole_groups, what in ((settings.time, "--loss cox"), (settings.cluster, "--cluster")):
        if needs_whole_groups:
            raise InputError(f"{what} needs rows together that partitions may part; compute the table first")
    if settings.by_site:
        raise InputError("--by-site needs a table for each site: the parts of one table are no sites")


def _as_the_first(options: ReadOptions, readings: list[Reading]) -> ReadOptions | None:
    """Options that give every partition the first's columns, if some took one for a row counter alone."""
    columns = [[column.name for column in it.schema.columns] for it in readings if it.schema is not None]
    if all(names == columns[0] for names in columns):
        return None
    disputed = {name for names in columns for name in set(names).symmetric_difference(columns[0])}
    kept = sorted(disputed.intersection(columns[0]))
    return options._replace(
        numbers=(*options.numbers, *kept), drop=(*options.drop, *sorted(disputed - {*kept}))
    )
