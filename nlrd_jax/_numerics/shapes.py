"""The types and shapes that arrays have in signatures. The tests check them at run time."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact

Shape: TypeAlias = tuple[int, ...]
Window: TypeAlias = tuple[slice, ...]
AnyArray: TypeAlias = Array | np.ndarray

Scalar: TypeAlias = Float[Array, ""]
# One number, wherever it is kept.
Number: TypeAlias = float | int | np.floating | Float[Array, ""] | Float[np.ndarray, ""]
# The distance between pixels along each axis. None is 1.
Spacing: TypeAlias = Sequence[float] | AnyArray | None
Field: TypeAlias = Inexact[Array, "*space"]
# What an operator makes of a field, which may have another shape.
Data: TypeAlias = Inexact[Array, "*data"]
Kernel: TypeAlias = Float[Array, "*support"] | Float[np.ndarray, "*support"]
# Both have the layout of `rfftn`, or that of `fftn` for a complex field.
Spectrum: TypeAlias = Complex[Array, "*frequencies"]
Symbol: TypeAlias = Float[Array, "*#frequencies"]

# In NumPy, before and after the solver. NaN is unobserved.
Plane: TypeAlias = Float[np.ndarray, "*space"]
Bands: TypeAlias = Float[np.ndarray, "bands *space"]
Flags: TypeAlias = Bool[np.ndarray, "*space"]
BandFlags: TypeAlias = Bool[np.ndarray, "bands *space"]
PerBand: TypeAlias = Float[np.ndarray, " bands"]
Psf: TypeAlias = Float[np.ndarray, "*support"]

# For code that runs on NumPy's arrays and on JAX's.
AnyData: TypeAlias = Inexact[Array, "*data"] | Float[np.ndarray, "*data"]
AnyFlags: TypeAlias = Bool[Array, "*data"] | Bool[np.ndarray, "*data"]
AnyBands: TypeAlias = Float[Array, "bands *space"] | Float[np.ndarray, "bands *space"]
AnyBandFlags: TypeAlias = Bool[Array, "bands *space"] | Bool[np.ndarray, "bands *space"]
AnyPerBand: TypeAlias = Float[Array, " bands"] | Float[np.ndarray, " bands"]
