"""Array types. Shapes use N time steps, J modes, M quadrature points and k observed components."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Seeds = NDArray[np.uint64]
