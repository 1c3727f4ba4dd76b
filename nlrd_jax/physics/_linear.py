"""A user's own linear function."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import Field, Plane, Scalar, Shape, Spectrum, Symbol
from nlrd_jax.physics._imaging import Imaging
from nlrd_jax.physics._operator import Operator

# Power iteration approaches the bound from below.
_POWER_ITERATIONS, _SAFETY = 30, 1.05
_PROBES = 4


class _Program:
    """A traced function. Its arrays of floats are handed in, so that they can be differentiated."""

    def __init__(self, closed: Any) -> None:
        self.jaxpr = closed.jaxpr
        is_float = [jnp.issubdtype(var.aval.dtype, jnp.floating) for var in self.jaxpr.constvars]
        self.fixed = [None if free else value for value, free in zip(closed.consts, is_float, strict=True)]

    def __call__(self, parameters: Sequence[Array], u: Array) -> Array:
        free = iter(parameters)
        values = [
            jnp.asarray(next(free), var.aval.dtype) if value is None else value
            for value, var in zip(self.fixed, self.jaxpr.constvars, strict=True)
        ]
        function = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, values))
        return function(u.astype(self.jaxpr.invars[0].aval.dtype))[0].astype(u.dtype)


class Linear(Imaging):
    """Any linear JAX function of an image. Its result may have any shape.

    JAX derives the adjoint, and power iteration finds the bound. It is used as given, with its own
    borders, and arrays that it closes over can be differentiated.

    Args:
        function: From a real array of `shape` to one real array.
        shape: The image's, with 1 to 3 axes.

    Raises:
        ValueError: If the function is not linear.

    Example:
        >>> import nlrd_jax as nlrd
        >>> sums = nlrd.physics.Linear(lambda u: jnp.stack([u.sum(0), u.sum(1)]), (16, 16))
        >>> nlrd.degrade(np.eye(16), sums).shape
        (2, 16)
    """

    _leaves = ("parameters",)

    def __init__(self, function: Callable[[Array], Array], shape: Sequence[int]) -> None:
        sides = np.atleast_1d(shape)
        if (
            not callable(function)
            or sides.dtype.kind not in "iu"
            or not 1 <= sides.size <= 3
            or sides.min() < 1
        ):
            raise ValueError(
                f"cannot use {function!r} on the shape {shape}; give a function, and 1 to 3 sides"
            )
        self.shape = tuple(sides.tolist())
        try:
            # A new function each time, since JAX would reuse a trace whose closure has changed.
            closed = jax.make_jaxpr(lambda u: function(u))(
                jax.ShapeDtypeStruct(self.shape, jnp.result_type(float))
            )
        except (TypeError, IndexError) as error:
            raise ValueError(
                f"JAX cannot trace the function on the shape {self.shape} ({str(error).splitlines()[0]}); "
                "write it with jax.numpy, without branching on the image's values"
            ) from error
        if len(closed.out_avals) != 1 or not jnp.issubdtype(closed.out_avals[0].dtype, jnp.floating):
            raise ValueError(
                "the function does not return one real array; stack its real and imaginary parts"
            )
        self._program, self.data_shape = _Program(closed), closed.out_avals[0].shape
        self.parameters = [
            x for x, fixed in zip(closed.consts, self._program.fixed, strict=True) if fixed is None
        ]
        if all(map(is_concrete, closed.consts)):
            with jax.ensure_compile_time_eval():
                self._check_linear()

    def _check_linear(self) -> None:
        function, rng = jax.jit(self._program), np.random.default_rng(0)
        x, y = rng.normal(size=(2, *self.shape))
        # Values both faint and beyond any full scale show up a threshold or a clip.
        of_x, of_y, of_sum, large, small = (
            np.asarray(function(self.parameters, jnp.asarray(z)), float)
            for z in (x, y, x - 2 * y, 2.0**20 * x, -(2.0**-10) * y)
        )
        errors = (of_sum - of_x + 2 * of_y, large / 2**20 - of_x, small * 2**10 + of_y)
        size = np.linalg.norm(of_x.ravel())
        if not all(np.linalg.norm(error.ravel()) <= 1e-3 * size for error in errors):
            raise ValueError(
                "the function is not linear; remove any offset, clipping or product of the image with itself"
            )
        if size == 0:
            raise ValueError("the function gives 0 for every image; check it")

    def _image_shape(self, shape: Shape) -> Shape:
        if shape != self.data_shape:
            raise ValueError(
                f"the data has shape {shape}, but the function gives {self.data_shape}; pass what it gives"
            )
        return self.shape

    def _normalised(self) -> Self:
        return self

    def _operator(self, like: Array) -> Operator:
        one, rng = jnp.ones((), like.dtype), np.random.default_rng(0)
        bare = Mapping(self, one, one, one)

        def normal(x_hat: Spectrum) -> Spectrum:
            return bare.adjoint(bare.forward(x_hat))

        def iterate(x_hat: Spectrum, _: None) -> tuple[Spectrum, Scalar]:
            y_hat = normal(x_hat)
            size = jnp.sqrt(spectral.mean(spectral.abs2(y_hat), self.shape))
            return y_hat / size, size

        start = spectral.fft(jnp.asarray(1 + rng.normal(size=self.shape), like.dtype))
        bound = _SAFETY * lax.scan(iterate, start, length=_POWER_ITERATIONS)[1][-1]
        # Probes with a flat spectrum give the convolution that is nearest to `K'K`.
        probes = jax.vmap(spectral.fft)(jnp.asarray(rng.normal(size=(_PROBES, *self.shape)), like.dtype))
        probes /= jnp.abs(probes)
        symbol = lax.map(lambda z: (jnp.conj(z) * normal(z)).real, probes).mean(0)
        for axis, n in enumerate(symbol.shape):
            steps = np.arange(n) + np.array([[-1], [1]])
            before, after = steps.clip(0, n - 1) if axis == symbol.ndim - 1 else steps % n
            symbol = symbol / 2 + (symbol.take(before, axis) + symbol.take(after, axis)) / 4
        symbol = jnp.maximum(symbol, 0)
        return Mapping(self, one, bound, jnp.minimum(symbol + 0.02 * symbol.mean(), bound))

    def _applied(self, image: Plane, boundary: str) -> Plane:
        if image.shape != self.shape:
            raise ValueError(
                f"the image has shape {image.shape}; the function takes {self.shape}, with no crop"
            )
        return np.asarray(_evaluate(self, jnp.asarray(image)), np.float64)


@jax.jit
def _evaluate(linear: Linear, u: Array) -> Array:
    return linear._program(linear.parameters, u)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mapping(Operator):
    """`Linear` times a factor, with what has been measured of the function itself."""

    linear: Linear
    factor: Scalar
    bound: Scalar
    nearest: Symbol

    iterations = 10

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.linear.shape

    def forward(self, u_hat: Spectrum) -> Field:
        return self.factor * _evaluate(self.linear, spectral.ifft(u_hat, self.shape))

    def adjoint(self, y: Field) -> Spectrum:
        _, transposed = jax.vjp(lambda u: _evaluate(self.linear, u), jnp.zeros(self.shape, y.dtype))
        return spectral.fft(transposed(self.factor * y)[0])

    @property
    def gain(self) -> Scalar:
        return jnp.sqrt(self.bound / _SAFETY)

    def scaled(self, factor: ArrayLike) -> "Mapping":
        return dataclasses.replace(self, factor=self.factor * factor)

    @property
    def power(self) -> Symbol:
        return jnp.full_like(self.nearest, self.factor**2 * self.bound)

    @property
    def typical(self) -> Symbol:
        return self.factor**2 * self.nearest

    @property
    def data_power(self) -> None:
        return None

    def on_image(self, x: Field) -> None:
        return None
