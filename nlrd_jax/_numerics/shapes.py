"""The shapes that arrays have in signatures."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

Shape: TypeAlias = tuple[int, ...]

Scalar: TypeAlias = Float[Array, ""]
Field: TypeAlias = Float[Array, "*space"]
Kernel: TypeAlias = Float[Array, "*support"]
# Both have the layout of `rfftn`.
Spectrum: TypeAlias = Complex[Array, "*frequencies"]
Symbol: TypeAlias = Float[Array, "*#frequencies"]

# In NumPy, before and after the solver. NaN is unobserved.
Plane: TypeAlias = Float[np.ndarray, "*space"]
Bands: TypeAlias = Float[np.ndarray, "bands *space"]
Flags: TypeAlias = Bool[np.ndarray, "*space"]
PerBand: TypeAlias = Float[np.ndarray, " bands"]
Psf: TypeAlias = Float[np.ndarray, "*support"]

# For code that runs on NumPy's arrays and on JAX's.
AnyBands: TypeAlias = Float[Any, "bands *space"]
