"""Array types. Everything that crosses the network is C-ordered float64."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Operator: TypeAlias = Callable[[Vector], Vector]  # A gradient, or a matrix known by its products.
