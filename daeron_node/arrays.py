"""Names for the array types."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

# The annotation gives the codec the element type and the number of axes to insist on.
Vector = Annotated[Floats, "<f8", 1]
Matrix = Annotated[Floats, "<f8", 2]
Indices = Annotated[Integers, "<i8", 1]
Counters = Annotated[Integers, "<i8", 2]

NO_VECTOR: Floats = np.zeros(0)
NO_INDICES: Integers = np.zeros(0, dtype=np.int64)
