"""Makes the profile that a site gives the coordinator: counts and rounded means, and no value of a row."""

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.model.design import as_design
from daeron_node.profiling.fingerprint import fingerprint
from daeron_node.protocol.profiles import FEWEST_COMPARED, Moments, Profile
from daeron_node.protocol.schema import column_count
from daeron_node.shards.shard import Shard

MOST_COLUMNS = 1000
_SAMPLED_CELLS = 2**17
_FEWEST_SAMPLED = 500
_REPEATED_DIGITS = [int(digit * length) for digit in "789" for length in range(1, 10)]
_OTHER_CODES = [97, 98, 997, 998, 9997, 9998, 99.9, 99.99, 999.9, 999.25, 32767, 32768, 65535]
_CODES = np.sort(np.outer([1, -1], _REPEATED_DIGITS + _OTHER_CODES).ravel())


def profile_of(shard: Shard) -> Profile:
    schema = shard.schema
    profile = Profile(fingerprint(shard), shard.dropped_rows, parts=shard.part[1], units=shard.units)
    if len(shard.target) < FEWEST_COMPARED:
        return profile
    labels = (
        np.bincount(shard.target.astype(np.int64), minlength=len(schema.labels))
        if schema.labels
        else NO_VECTOR
    )
    profile = profile._replace(label_rows=labels.astype(float))
    if schema.sparse or schema.indices or column_count(schema) > MOST_COLUMNS:
        return profile
    return profile._replace(moments=_moments(_numbers(shard)))


def _numbers(shard: Shard) -> Floats:
    """The numeric columns and then a numeric target, over rows from all parts of the shard."""
    schema, rows = shard.schema, len(shard.target)
    widths = np.array([len(column.levels) or 1 for column in schema.columns], dtype=np.int64)
    is_numeric = np.array([not column.levels for column in schema.columns], dtype=bool)
    places = (np.cumsum(widths) - widths)[is_numeric]
    wanted = min(rows, max(_SAMPLED_CELLS // (len(widths) + 1), _FEWEST_SAMPLED))
    sample = _sample(rows, wanted)
    numbers = as_design(shard.features).take(sample).dense(places)
    has_numeric_target = schema.target and not schema.labels
    return np.column_stack((numbers, shard.target[sample])) if has_numeric_target else numbers


def _sample(rows: int, wanted: int) -> "np.typing.NDArray[np.int64]":
    """One row from each of `wanted` stretches. Even steps could keep time with a table's period."""
    bounds = np.arange(wanted + 1, dtype=np.int64) * rows // wanted
    shifts = np.arange(wanted) ** 2 * 0.6180339887498949 % 1
    return np.asarray(bounds[:-1] + shifts * np.diff(bounds), dtype=np.int64)


def _moments(numbers: Floats) -> Moments:
    nonzero = numbers != 0
    counts = nonzero.sum(axis=0)
    logs = np.log(np.abs(numbers), where=nonzero, out=np.zeros(numbers.shape))
    mean = logs.sum(axis=0) / np.maximum(counts, 1)
    deviation = np.sqrt(((logs - mean) ** 2 * nonzero).sum(axis=0) / np.maximum(counts, 1))
    # Exact means would give away a row that alone differs from the rest.
    told = counts >= FEWEST_COMPARED
    return Moments(
        rows=len(numbers),
        log_mean=np.round(mean, 2) * told,
        log_deviation=np.round(deviation, 2) * told,
        zeros=(~nonzero).sum(axis=0, dtype=float),
        ones=(numbers == 1).sum(axis=0, dtype=float),
        negatives=(numbers < 0).sum(axis=0, dtype=float),
        codes=_codes(numbers),
    )


def _codes(numbers: Floats) -> Floats:
    """For each column, the rows that hold a usual code for a missing value, far outside the other values."""
    # `np.isin` would have each node import numpy.ma, which takes longer than a small fit.
    suspect = _CODES.take(_CODES.searchsorted(numbers), mode="clip") == numbers
    found = np.zeros(numbers.shape[1])
    for place in np.flatnonzero(suspect.any(axis=0)):
        suspects, others = numbers[suspect[:, place], place], numbers[~suspect[:, place], place]
        if len(others) < FEWEST_COMPARED or others.min() == others.max():
            continue
        least, most = others.min(), others.max()
        # Where no other value is negative, a code needs no distance. -9 may be a cold day, though.
        below = (suspects < min(least - (most - least), 0)) | ((suspects < -9) & (least >= 0))
        above = (suspects > 0) & (suspects >= most + (most - least))
        # One large value may be a long tail's.
        found[place] = below.sum() + (above.sum() if above.sum() > 1 else 0)
    return found
