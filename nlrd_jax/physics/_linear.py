"""A user's own linear function."""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import DTypeLike

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray, Data, Field, Number, Scalar, Shape, Spectrum, Symbol, Window
from nlrd_jax.physics._operator import Operator

# Power iteration approaches the bound from below.
_POWER_ITERATIONS, _SAFETY = 30, 1.05
_PROBES = 4


class _Program:
    """A traced function. Its real and complex arrays are handed in, so that they can be differentiated."""

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self.jaxpr = closed.jaxpr
        is_float = [jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in self.jaxpr.constvars]
        self.fixed = [None if free else value for value, free in zip(closed.consts, is_float, strict=True)]

    def __call__(self, parameters: Sequence[AnyArray], u: Array) -> Array:
        free = iter(parameters)
        values = [
            jnp.asarray(next(free), var.aval.dtype) if value is None else value
            for value, var in zip(self.fixed, self.jaxpr.constvars, strict=True)
        ]
        function = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, values))
        return cast(function(u.astype(self.jaxpr.invars[0].aval.dtype))[0], u.dtype)


class Linear(Operator):
    """Any linear JAX function of an image. Its result may have any shape.

    JAX derives the adjoint, and power iteration finds the bound. It is used as given, with its own
    borders, and real or complex arrays that it closes over can be differentiated.

    Args:
        function: From an array of `shape` to one array, real or complex.
        shape: The image's, with 1 to 3 axes.
        dtype: A complex type if the image is complex. The data decides the precision.

    Raises:
        ValueError: If the function is not linear.

    Example:
        >>> import nlrd_jax as nlrd
        >>> sums = nlrd.physics.Linear(lambda u: jnp.stack([u.sum(0), u.sum(1)]), (16, 16))
        >>> nlrd.degrade(np.eye(16), sums).shape
        (2, 16)
    """

    leaves: ClassVar[tuple[str, ...]] = ("parameters", "factor", "bound", "nearest")
    statics = ("program", "data_shape", "is_complex", "has_complex_data")
    is_local = mixes_channels = False
    # These are measured on the grid. The function is multiplied by `factor`.
    factor: Scalar = None  # type: ignore[assignment]
    bound: Scalar = None  # type: ignore[assignment]
    nearest: Symbol = None  # type: ignore[assignment]

    def __init__(
        self, function: Callable[[Array], Array], shape: Sequence[int], *, dtype: DTypeLike = float
    ) -> None:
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
        self.shape, self.is_complex = tuple(sides.tolist()), np.dtype(dtype).kind == "c"
        if self.is_complex and self.shape[-1] < 3:
            raise ValueError(f"the shape is {self.shape}; give a complex image a last side of at least 3")
        try:
            # A new function each time, since JAX would reuse a trace whose closure has changed.
            closed = jax.make_jaxpr(lambda u: function(u))(
                jax.ShapeDtypeStruct(self.shape, jnp.result_type(complex if self.is_complex else float))
            )
        except (TypeError, IndexError) as error:
            raise ValueError(
                f"JAX cannot trace the function on the shape {self.shape} ({str(error).splitlines()[0]}); "
                "write it with jax.numpy, without branching on the image's values"
            ) from error
        if len(closed.out_avals) != 1 or not jnp.issubdtype(closed.out_avals[0].dtype, jnp.inexact):
            raise ValueError("the function does not return one array of floats; stack or convert its results")
        self.has_complex_data = bool(jnp.issubdtype(closed.out_avals[0].dtype, jnp.complexfloating))
        self.program, self.data_shape = _Program(closed), closed.out_avals[0].shape
        self.parameters = [
            x for x, fixed in zip(closed.consts, self.program.fixed, strict=True) if fixed is None
        ]
        if self.is_linear and all(map(is_concrete, closed.consts)):
            with jax.ensure_compile_time_eval():
                self._check_linear()

    def _random(self, rng: np.random.Generator, *lead: int) -> np.ndarray:
        x = rng.normal(size=(*lead, *self.shape))
        return x + 1j * rng.normal(size=x.shape) if self.is_complex else x

    def _check_linear(self) -> None:
        function, rng = jax.jit(self.program), np.random.default_rng(0)
        x, y = self._random(rng, 2)
        # Values both faint and beyond any full scale show up a threshold or a clip.
        of_x, of_y, of_sum, large, small = (
            np.asarray(function(self.parameters, jnp.asarray(z)), complex)
            for z in (x, y, x - 2 * y, 2.0**20 * x, -(2.0**-10) * y)
        )
        errors = (of_sum - of_x + 2 * of_y, large / 2**20 - of_x, small * 2**10 + of_y)
        size = np.linalg.norm(of_x.ravel())
        if not all(np.linalg.norm(error.ravel()) <= 1e-3 * size for error in errors):
            raise ValueError(
                "the function is not linear; remove any offset, clipping or product of the image with "
                "itself, or use physics.Nonlinear"
            )
        if size == 0:
            raise ValueError("the function gives 0 for every image; check it")

    @property
    def extent(self) -> Shape:
        return self.data_shape

    @property
    def blurs(self) -> Sequence[AnyArray]:
        return []

    def image_shape(self, shape: Shape) -> Shape:
        if shape != self.data_shape:
            raise ValueError(
                f"the data has shape {shape}, but the function gives {self.data_shape}; pass what it gives"
            )
        return self.shape

    def image_window(self, window: Window) -> Window:
        return tuple(slice(0, n) for n in self.shape)

    def normalised(self) -> Self:
        return self

    def simulate(self, image: np.ndarray, boundary: str) -> np.ndarray:
        if image.shape != self.shape:
            raise ValueError(
                f"the image has shape {image.shape}; the function takes {self.shape}, with no crop"
            )
        data = _evaluate(self.program, self.parameters, jnp.asarray(image))
        return np.asarray(data, complex if self.has_complex_data else float)

    def on_grid(self, like: Data) -> "Linear":
        bare, rng = unchecked_copy(self, factor=jnp.ones((), like.real.dtype)), np.random.default_rng(0)

        def normal(x_hat: Spectrum) -> Spectrum:
            return bare.adjoint(bare.forward(x_hat))

        def iterate(x_hat: Spectrum, _: None) -> tuple[Spectrum, Scalar]:
            y_hat = normal(x_hat)
            size = jnp.sqrt(spectral.mean(spectral.abs2(y_hat), self.shape) + 1e-37)
            return spectral.times(1 / size, y_hat), size

        start = spectral.fft(cast(1 + self._random(rng), like.dtype))
        bound = _SAFETY * lax.scan(iterate, start, length=_POWER_ITERATIONS)[1][-1]
        # Probes with a flat spectrum give the convolution that is nearest to `K'K`.
        probes = jax.vmap(spectral.fft)(cast(self._random(rng, _PROBES), like.dtype))  # type: ignore[arg-type]
        probes = spectral.times(1 / jnp.abs(probes), probes)
        symbol = lax.map(lambda z: (jnp.conj(z) * normal(z)).real, probes).mean(0)
        for axis, n in enumerate(symbol.shape):
            steps = np.arange(n) + np.array([[-1], [1]])
            is_half = axis == symbol.ndim - 1 and not self.is_complex
            before, after = steps.clip(0, n - 1) if is_half else steps % n
            symbol = symbol / 2 + (symbol.take(before, axis) + symbol.take(after, axis)) / 4
        symbol = jnp.maximum(symbol, 0)
        return unchecked_copy(bare, bound=bound, nearest=jnp.minimum(symbol + 0.02 * symbol.mean(), bound))

    def _function(self, u: Field) -> Data:
        return _evaluate(self.program, self.parameters, u)

    def _point(self, like: Data) -> Field:
        """Where the derivative is taken."""
        return self.image_like(like)

    def forward(self, u_hat: Spectrum) -> Data:
        return self.factor * self._function(spectral.ifft(u_hat, self.shape))

    def adjoint(self, y: Data) -> Spectrum:
        _, transposed = jax.vjp(self._function, self._point(y))
        return spectral.fft(jnp.conj(transposed(jnp.conj(self.factor * y))[0]))

    @property
    def gain(self) -> Scalar:
        return jnp.sqrt(self.bound / _SAFETY)

    def scaled(self, factor: Number) -> "Linear":
        return unchecked_copy(self, factor=self.factor * factor)

    @property
    def power(self) -> Symbol:
        return jnp.full_like(self.nearest, self.factor**2 * self.bound)

    @property
    def typical(self) -> Symbol:
        return self.factor**2 * self.nearest


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(program: _Program, parameters: Sequence[AnyArray], u: Array) -> Array:
    return program(parameters, u)
