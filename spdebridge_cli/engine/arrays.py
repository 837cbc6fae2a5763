"""Array types. Shapes use N time steps, J modes, M points, a state of size D, k observed components, P unknowns."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Seeds = NDArray[np.uint64]
