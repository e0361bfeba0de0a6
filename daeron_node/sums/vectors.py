"""An answer as one flat vector, so that whoever adds answers need know nothing of their fields.

The last number counts the sites whose answer was not finite. Those give zeros for all the rest.
"""

from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.questions.base import Question

_LARGEST = 1e290  # the answers of any number of sites still add up to what the codec takes


def answer_length(question: Question[Any]) -> int:
    return 1 + sum(getattr(field, "size", 1) for field in question.blank())


def answer_vector(question: Question[Any], site: object) -> Floats:
    with np.errstate(all="ignore"):
        vector: Floats = np.concatenate((*question.answer(site), 0.0), axis=None, dtype=float)
    if not -_LARGEST < vector.min() <= vector.max() < _LARGEST:
        vector[:] = 0.0
        vector[-1] = 1.0
    return vector


def total_of(question: Question[Any], vector: Floats) -> Any:
    """The record of a sum of vectors. Raises OverflowError if some site's answer was not finite."""
    if vector[-1]:
        raise OverflowError("a site's sums are too large for floating point")
    blank, fields, start = question.blank(), [], 0
    for field in blank:
        if isinstance(field, np.ndarray):
            fields.append(vector[start : start + field.size].reshape(field.shape))
            start += field.size
        else:
            fields.append(vector[start].item())
            start += 1
    return blank._make(fields)
