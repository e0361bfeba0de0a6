"""Lines up columns that count from 0, as arrays do, with LIBSVM indices that may count from 1."""

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.errors import InputError
from daeron_node.protocol.indices import distinct, evident_base, pack_indices
from daeron_node.protocol.schema import Column, Schema, column_numbers, counts_from_zero, matrix_width

_ASK = "pass --index-base 0 or --index-base 1"


def shift_to_model(own: Integers, zero_based: bool, width: int, model: Schema, named_base: str) -> int:
    """What to add to the data's column numbers to get the model's. `width` is 0 for a LIBSVM file."""
    numbers = column_numbers(model)
    if numbers is None or zero_based == counts_from_zero(model):
        return 0
    if not zero_based:
        base = evident_base(own, numbers, matrix_width(model))
        if base is None:
            raise InputError(
                f"the file has no index 0, so it may count from 0, as the model does, or from 1; {_ASK}"
            )
        return -base
    if named_base:
        return int(named_base)
    if not model.sparse:
        return int(np.array_equal(numbers, np.arange(1, width + 1)))  # a table's own names
    base = evident_base(numbers, own, width)
    if base is None:
        raise InputError(
            "these columns count from 0, but the model was fitted on a LIBSVM file with no index 0, "
            f"which may have counted from 1; to say which, {_ASK}, here or when fitting"
        )
    return base


def merge_numbering(job: Schema, node: Schema) -> Schema:
    """Refuses columns whose numbers may be off by one, or that come from a matrix of another width."""
    widths = matrix_width(job), matrix_width(node)
    if all(widths) and widths[0] != widths[1]:
        raise InputError(f"the node's matrix has {widths[1]:,} columns, but the job's has {widths[0]:,}")
    job_is_sure, node_is_sure = counts_from_zero(job), counts_from_zero(node)
    doubtful, sure = (node, job) if job_is_sure else (job, node)
    if job_is_sure != node_is_sure and doubtful.sparse:
        ours, theirs = column_numbers(doubtful), column_numbers(sure)
        if ours is not None and theirs is not None and evident_base(ours, theirs, max(widths)) != 0:
            here, there = ("node", "job") if job_is_sure else ("job", "node")
            raise InputError(
                f"the {there}'s columns count from 0, but the {here}'s LIBSVM indices lack 0 and may count "
                "from 1; pass --index-base 0 or --index-base 1 for the files that have no index 0"
            )
    if not job.sparse:
        return job
    return job._replace(width=job.width or node.width, zero_based=job.zero_based or node.zero_based)


def settle_bases(schemas: list[Schema]) -> list[Schema]:
    """The sites' schemas, renumbered from 0 wherever the other sites show how a LIBSVM file counts."""
    if all(schema.zero_based or not schema.sparse for schema in schemas):
        return schemas
    sure = [
        schema for schema in schemas if schema.zero_based or (not schema.sparse and counts_from_zero(schema))
    ]
    known = [numbers for numbers in map(column_numbers, sure) if numbers is not None]
    if not known:
        return schemas
    seen, width = distinct(*known), max(map(matrix_width, sure))
    return [_settled(schema, seen, width) for schema in schemas]


def _settled(schema: Schema, seen: Integers, width: int) -> Schema:
    numbers = column_numbers(schema) if schema.sparse and not schema.zero_based else None
    if numbers is None or not numbers.all() or (base := evident_base(numbers, seen, width)) is None:
        return schema
    if schema.indices:
        return schema._replace(indices=pack_indices(numbers - base), zero_based=True)
    return schema._replace(columns=tuple(Column(f"x{number - base}") for number in numbers), zero_based=True)
