"""Which part of a change is sent now. The rest stays where it is, and goes once it has grown."""

import numpy as np

from daeron_node.training.messages import Singles

_FRACTION_PER_STEP = 0.011  # of the parameters, at 8 bytes each
_LARGEST_FRACTION = 0.1
_LEAST_COUNT = 2**13  # choosing fewer would cost more than sending them
_LARGEST_COUNT = 2**21
_LARGEST_WHOLE = 2**24  # values, which fill half a message
_SAMPLE = 2**14


def allowance(size: int, steps: int) -> int:
    """The most values that a change of so many steps may have."""
    fraction = min(_FRACTION_PER_STEP * steps, _LARGEST_FRACTION)
    return min(max(int(fraction * size), _LEAST_COUNT), _LARGEST_COUNT)


def parting_allowance(size: int) -> int:
    """For a leaving worker's changes. One with every value needs no places, and so half the bytes."""
    return size if size <= _LARGEST_WHOLE else _LARGEST_COUNT


def extra_delay(size: int) -> float:
    """In steps: about how long the values that matter are kept back."""
    return 0.0 if size <= 2 * _LEAST_COUNT else 2.0


def take_largest(unsent: Singles, count: int) -> tuple[bytes, bytes]:
    """Moves up to `count` of the largest values out of `unsent`. Returns a Change's places and values."""
    if 2 * count >= len(unsent):  # places would take more room than the other values
        whole = unsent.astype("<f4", copy=False).tobytes()
        unsent.fill(0)
        return b"", whole
    places = np.flatnonzero(np.abs(unsent) > _threshold(unsent, count))
    if len(places) < count // 2:  # ties, or a sample that misled
        places = np.flatnonzero(unsent)
    if len(places) > count:
        largest = np.argpartition(np.abs(unsent[places]), -count)[-count:]
        places = np.sort(places[largest])
    values = unsent[places]
    unsent[places] = 0
    return places.astype("<u4").tobytes(), values.astype("<f4", copy=False).tobytes()


def _threshold(unsent: Singles, count: int) -> float:
    """About 1.2 times `count` values are above it. A sample finds it far sooner than all values would."""
    stride = len(unsent) // _SAMPLE | 1  # odd, since layers' widths are even
    sample = np.abs(unsent[::stride])
    rank = min(int(1.2 * count / stride) + 1, len(sample))
    return float(np.partition(sample, -rank)[-rank])
