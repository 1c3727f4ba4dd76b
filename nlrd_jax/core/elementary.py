"""`log` and `exp` for arguments known to be ordinary.

XLA's own spend much of their time on zero, negative and infinite arguments, which callers of these have
ruled out. In float32 these are as accurate, and make the paper's step about a tenth faster.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LOG_2 = math.log(2)

_LOG_SERIES: Any = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 7, (math.sqrt(0.5) - 1, math.sqrt(2) - 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
_EXP_SERIES = [1 / math.factorial(n) for n in range(7)]


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm of a positive, finite, normal `x`."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    excess = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), x.dtype) - 1
    return exponent.astype(x.dtype) * _LOG_2 + excess * _polynomial(_LOG_SERIES, excess)


@jax.custom_jvp
def exp(x: Array) -> Array:
    """The exponential, held within the normal range of float32."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    x = jnp.clip(x, -80, 80)
    exponent = jnp.floor(x * (1 / _LOG_2) + 0.5)
    power = lax.bitcast_convert_type((exponent.astype(jnp.int32) + _EXPONENT_BIAS) << _MANTISSA_BITS, x.dtype)
    return power * _polynomial(_EXP_SERIES, x - exponent * _LOG_2)


log.defjvps(lambda tangent, _, x: tangent / x)
exp.defjvps(lambda tangent, result, _: tangent * result)
