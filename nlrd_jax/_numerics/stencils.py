"""Finite differences and other local operators on a periodic grid."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlrd_jax._numerics.arrays import Values
from nlrd_jax._numerics.linear import Map, linear
from nlrd_jax._numerics.shapes import Shape, Spacing
from nlrd_jax._numerics.spectral import abs2, per_distance

Offset = tuple[int, ...]


def unfused(function: Callable[[Values], Values], x: Values) -> Values:
    """`function(x)`, with both `x` and the result stored in memory.

    Left alone, XLA recomputes `x` inside every tap of a stencil. Its CPU back end drops
    `optimization_barrier` before it fuses, but it never fuses across a conditional.
    """
    if isinstance(x, np.ndarray):
        return function(x)

    def behind_conditional(x: Values) -> Values:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, function, lambda x: jnp.zeros_like(function(x)), x)

    return lax.platform_dependent(x, cpu=behind_conditional, default=function)


def neighbours(x: Array, grid: Shape, radius: int = 1) -> Callable[[Offset], Array]:
    """Return `at`, where `at(offset)` holds at each pixel the value of `x` at pixel + offset.

    `x` has the shape `grid`, or is a stack of flattened images, `(channels, pixels)`. This is `jnp.roll`
    arranged so that XLA vectorises it: after one copy, each tap is a contiguous slice of a flat array.
    """
    ndim, size = len(grid), math.prod(grid)
    stacked = x.shape != grid
    lead = x.shape[:1] if stacked else ()
    if min(grid) <= radius:
        axes, shaped = tuple(range(-ndim, 0)), x.reshape(*lead, *grid)
        return lambda offset: jnp.roll(shaped, [-o for o in offset], axes).reshape(x.shape)
    strides = [math.prod(grid[axis + 1 :]) for axis in range(ndim)]
    halo = (radius + 1) * strides[0]
    widths = [(0, 0), (halo, halo)] if stacked else [(radius + 1,) * 2] + [(0, 0)] * (ndim - 1)
    flat = unfused(lambda y: jnp.pad(y, widths, "wrap"), x).reshape(*lead, -1)
    places = [lax.broadcasted_iota(jnp.int32, grid, axis) for axis in range(ndim)]
    if stacked:
        places = [unfused(jnp.ravel, place) for place in places]

    def at(offset: Offset, axis: int = 0, start: int = halo) -> Array:
        if axis == ndim:
            return flat[..., start : start + size].reshape(x.shape)
        move = offset[axis]
        start += move * strides[axis]
        inside = at(offset, axis + 1, start)
        if axis == 0 or move == 0:
            return inside
        if move > 0:
            wrapped = at(offset, axis + 1, start - strides[axis - 1])
            return jnp.where(places[axis] < grid[axis] - move, inside, wrapped)
        return jnp.where(places[axis] >= -move, inside, at(offset, axis + 1, start + strides[axis - 1]))

    return at


def _axis_offsets(ndim: int, distance: int) -> list[Offset]:
    return [tuple(distance * (axis == other) for other in range(ndim)) for axis in range(ndim)]


def _total(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])


# The inner `jit`s only save tracing the same stencil again.
@jax.jit
def _gradient(x: Array) -> list[Array]:
    at = neighbours(x, x.shape)
    return [at(offset) - at((0,) * x.ndim) for offset in _axis_offsets(x.ndim, 1)]


@jax.jit
def _gradient_adjoint(*flux: Array) -> list[Array]:
    ndim = len(flux)
    taps = [neighbours(part, part.shape) for part in flux]
    return [
        _total([at(back) - at((0,) * ndim) for at, back in zip(taps, _axis_offsets(ndim, -1), strict=True)])
    ]


def gradient(x: Array, spacing: Spacing = None) -> Sequence[Array]:
    """The forward difference of `x` along each axis."""
    return per_distance(linear(_gradient, _gradient_adjoint, x), spacing)


def divergence(flux: Sequence[Array], spacing: Spacing = None) -> Array:
    """The sum of backward differences: minus the adjoint of `gradient`."""
    return -linear(_gradient_adjoint, _gradient, *per_distance(flux, spacing))[0]


def _shifted(offsets: Sequence[Offset], x: Array) -> list[Array]:
    return list(map(neighbours(x, x.shape), offsets))


def _shifted_back(offsets: Sequence[Offset], *parts: Array) -> list[Array]:
    pairs = zip(parts, offsets, strict=True)
    return [_total([neighbours(x, x.shape)(tuple(-o for o in offset)) for x, offset in pairs])]


def sides(x: Array, *axes: int) -> list[tuple[Array, Array]]:
    """At each pixel, the values behind it and ahead of it along these axes, or along all."""
    offsets = [_axis_offsets(x.ndim, move)[axis] for axis in axes or range(x.ndim) for move in (-1, 1)]
    found = linear(functools.partial(_shifted, offsets), functools.partial(_shifted_back, offsets), x)
    return list(zip(found[::2], found[1::2], strict=True))


@jax.jit
def _laplacian(x: Array) -> list[Array]:
    at, offsets = neighbours(x, x.shape), _axis_offsets(x.ndim, 1) + _axis_offsets(x.ndim, -1)
    return [_total(list(map(at, offsets))) - len(offsets) * at((0,) * x.ndim)]


def laplacian(x: Array) -> Array:
    """The sum of second differences."""
    return linear(_laplacian, _laplacian, x)[0]


def gradient_energy(x: Array, spacing: Spacing = None) -> Array:
    """`|∇x|²`, from forward differences."""
    return _total([abs2(part) for part in gradient(x, spacing)])


def diffuse(c: Array, x: Array, spacing: Spacing = None) -> Array:
    """`div(c ∇x)`, with `c` taken at the pixel behind each face."""
    if spacing is None and jnp.shape(c) == x.shape:
        return _diffuse(c, x)
    return divergence([c * slope for slope in gradient(x, spacing)], spacing)


def inverse_squares(ndim: int, spacing: Spacing) -> Array | int:
    """`Σ 1 / h²`. An explicit step of `div(c ∇x)` is stable while `2 τ c` times this is at most 1."""
    return ndim if spacing is None else jnp.sum(jnp.asarray(spacing) ** -2.0)


@jax.custom_jvp
@jax.jit
def _diffuse(c: Array, x: Array) -> Array:
    centre = (0,) * x.ndim
    c_at, x_at = neighbours(c, x.shape), neighbours(x, x.shape)
    inflows = [
        c_at(centre) * (x_at(ahead) - x_at(centre)) + c_at(behind) * (x_at(behind) - x_at(centre))
        for ahead, behind in zip(_axis_offsets(x.ndim, 1), _axis_offsets(x.ndim, -1), strict=True)
    ]
    return _total(inflows)


@_diffuse.defjvp
def _diffuse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (c, x), (dc, dx) = primals, tangents
    flux = [dc * slope + c * change for slope, change in zip(gradient(x), gradient(dx), strict=True)]
    return _diffuse(c, x), divergence(flux)


def smooth(stack: Array, grid: Shape, distance: int = 1) -> Array:
    """Average each flattened image of a stack with its neighbours `distance` away along each axis."""
    ndim = len(grid)
    offsets = _axis_offsets(ndim, distance) + _axis_offsets(ndim, -distance)

    def average(y: Array) -> list[Array]:
        at = neighbours(y, grid, distance)
        return [(2 * at((0,) * ndim) + _total([at(offset) for offset in offsets])) * (1 / (2 + 2 * ndim))]

    return linear(average, average, stack)[0]


def box_mean(x: Array, size: int) -> Array:
    """The mean over each whole window of `size` pixels a side. It alone here is not periodic."""
    for axis, n in enumerate(x.shape):
        x = _total([lax.slice_in_dim(x, i, i + n - size + 1, axis=axis) for i in range(size)])
    return x / size**x.ndim


def window_offsets(size: int, ndim: int) -> list[Offset]:
    """The offsets of an odd-sized window from its centre, in row-major order."""
    return list(itertools.product(range(-(size // 2), size // 2 + 1), repeat=ndim))


@functools.lru_cache(64)
def _patch_maps(size: int, grid: Shape) -> tuple[Map, Map]:
    offsets = window_offsets(size, len(grid))

    def spread(x: Array) -> list[Array]:
        padded = unfused(lambda y: jnp.pad(y, size // 2, "wrap"), x)
        corners = itertools.product(range(size), repeat=len(grid))
        windows = [lax.slice(padded, at, [i + n for i, n in zip(at, grid, strict=True)]) for at in corners]
        return [jnp.stack(windows).reshape(len(offsets), -1)]

    def gather(stack: Array) -> list[Array]:
        at = neighbours(stack, grid, size // 2)
        total = _total([at(tuple(-o for o in offset))[tap] for tap, offset in enumerate(offsets)])
        return [unfused(lambda y: y.reshape(grid), total)]

    return jax.jit(spread), jax.jit(gather)


def patches(x: Array, size: int) -> Array:
    """The window around each pixel, as a stack of shape `(size ** x.ndim, pixels)`."""
    spread, gather = _patch_maps(size, x.shape)
    return linear(spread, gather, x)[0]


def fold(stack: Array, size: int, grid: Shape) -> Array:
    """The adjoint of `patches`."""
    spread, gather = _patch_maps(size, grid)
    return linear(gather, spread, stack)[0]


def box_sum(x: Array, radius: int) -> Array:
    """The sum over the box of side `2 radius + 1` around each pixel."""
    for axis in range(x.ndim):
        x = _total([jnp.roll(x, shift, axis) for shift in range(-radius, radius + 1)])
    return x


def dilated(x: Array, radius: int) -> Array:
    """The maximum over the box of side `2 radius + 1` around each pixel. Each pass triples the reach."""

    def grow(x: Array, shift: Array) -> tuple[Array, None]:
        for axis in range(x.ndim):
            x = jnp.maximum(x, jnp.maximum(jnp.roll(x, shift, axis), jnp.roll(x, -shift, axis)))
        return x, None

    reaches = [0]
    while reaches[-1] < radius:
        reaches.append(min(3 * reaches[-1] + 1, radius))
    return lax.scan(grow, x, jnp.diff(jnp.array(reaches)))[0]
