"""Lines up columns that count from 0, as arrays do, with LIBSVM indices that may count from 1."""

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.protocol.indices import evident_base
from daeron_node.protocol.schema import Schema, column_numbers, counts_from_zero, matrix_width

_ASK = "pass --index-base 0 or --index-base 1"


def shift_to_model(own: Integers, zero_based: bool, width: int, model: Schema, options: ReadOptions) -> int:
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
    if options.index_base:
        return int(options.index_base)
    if not model.sparse:
        return int(np.array_equal(numbers, np.arange(1, width + 1)))  # a table's own names
    base = evident_base(numbers, own, width)
    if base is None:
        raise InputError(
            "these columns count from 0, but the model was fitted on a LIBSVM file with no index 0, "
            f"which may have counted from 1; to say which, {_ASK}, here or when fitting"
        )
    return base
