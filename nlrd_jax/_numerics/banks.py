"""Banks of small 2-D filters. A bank is a matrix with one flattened square filter in each row."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlrd_jax._numerics import spectral, stencils
from nlrd_jax._numerics.arrays import Values, namespace
from nlrd_jax._numerics.shapes import AnyArray


def mix(matrix: Values, stack: AnyArray) -> Values:
    """`matrix @ stack`, in full precision on any device. A GPU would otherwise round its factors."""
    if namespace(matrix, stack) is np:
        return matrix @ stack  # type: ignore[return-value]
    return jnp.matmul(matrix, stack, precision="highest")  # type: ignore[return-value]


def analyse(bank: Array, x: Array) -> Array:
    """The response of each filter: `(filters, pixels)`."""
    return mix(bank, stencils.patches(x, math.isqrt(bank.shape[1])))


def synthesise(bank: Array, responses: Array, shape: spectral.Shape) -> Array:
    """The adjoint of `analyse`."""
    return stencils.fold(mix(bank.T, responses), math.isqrt(bank.shape[1]), shape)


def _lags(size: int) -> np.ndarray:
    """The offset between each two taps of a filter: `(2, taps, taps)`."""
    offsets = np.array(list(np.ndindex(size, size))).T
    return offsets[:, :, None] - offsets[:, None, :]


def bank_symbol(bank: Array, gains: Array, shape: spectral.Shape) -> Array:
    """`Σ gain |Ŵ|²`, from the bank's small autocorrelation rather than an FFT of each filter."""
    size = math.isqrt(bank.shape[1])
    rows, columns = _lags(size) + size - 1
    gram = jnp.matmul(bank.T * gains[None], bank, precision="highest")
    correlation = jnp.zeros((2 * size - 1,) * 2, bank.dtype).at[rows, columns].add(gram)
    down, across = (np.outer(omega, np.arange(1 - size, size)) for omega in spectral.frequencies(shape))
    left = jnp.concatenate([mix(wave(down).astype(bank.dtype), correlation) for wave in (np.cos, np.sin)], 1)
    right = np.concatenate([np.cos(across), -np.sin(across)], 1).astype(bank.dtype)
    return jnp.matmul(left, right.T, precision="highest")


def tap_covariance(power: Array, size: int, shape: spectral.Shape) -> Array:
    """The matrix `R` for which `w' R w` is the mean of `power · |ŵ|²` over all frequencies."""
    rows, columns = _lags(size)
    return spectral.ifft(power, shape)[rows % shape[0], columns % shape[1]]
