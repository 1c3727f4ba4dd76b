"""Images as grids of 4 × 4 cells with the channels last, where a CPU's matrix products are fastest."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from nlrd_jax._numerics.arrays import Values, namespace
from nlrd_jax._numerics.banks import mix
from nlrd_jax._numerics.linear import bilinear, linear
from nlrd_jax._numerics.shapes import Shape
from nlrd_jax._numerics.stencils import unfused

CELL = 4
FILTER = 6
_WINDOW = 2 * CELL
# Under its default options, XLA convolves this many channels more slowly than it multiplies matrices.
# With fewer, its convolution is as fast and takes less memory.
_MANY_CHANNELS = 24

Layer = Float[Array, "_rows _columns _channels"]


def _margins(shape: Shape) -> list[tuple[int, int]]:
    """A side that cells do not divide is continued periodically, far enough to hide the seam."""
    return [(_WINDOW, _WINDOW + -n % CELL) if n % CELL else (0, 0) for n in shape]


def grid(shape: Shape) -> Shape:
    """The rows and columns of cells."""
    return tuple((n + sum(margin)) // CELL for n, margin in zip(shape, _margins(shape), strict=True))


def cells(x: Float[Array, "height width"], shift: int = 0) -> Float[Array, "rows columns 16"]:
    """The pixels of each cell, after moving the image `shift` down and across."""
    x = jnp.roll(jnp.pad(x, _margins(x.shape), "wrap"), (shift, shift), (0, 1))
    rows, columns = (n // CELL for n in x.shape)
    return x.reshape(rows, CELL, columns, CELL).transpose(0, 2, 1, 3).reshape(rows, columns, -1)


def windows(x: Float[Array, "height width"]) -> Float[Array, "rows columns 64"]:
    """The 8 × 8 pixels around each cell."""
    stack = cells(x, CELL // 2)
    stack = jnp.concatenate([stack, jnp.roll(stack, -1, 1)], -1)
    return jnp.concatenate([stack, jnp.roll(stack, -1, 0)], -1)


def fold(stack: Float[Array, "rows columns 64"], shape: Shape) -> Float[Array, "height width"]:
    """The adjoint of `windows`, if cells divide `shape`."""
    for axis in (0, 1):
        near, far = jnp.split(stack, 2, -1)
        stack = near + jnp.roll(far, 1, axis)
    rows, columns, _ = stack.shape
    x = stack.reshape(rows, columns, CELL, CELL).transpose(0, 2, 1, 3).reshape(CELL * rows, -1)
    inner = tuple(slice(before, before + n) for (before, _), n in zip(_margins(shape), shape, strict=True))
    return jnp.roll(x, (-CELL // 2,) * 2, (0, 1))[inner]


def strided(filters: Float[Array, "n 36"]) -> Float[Array, "64 4*n"]:
    """The matrix that takes a window to the responses of 6 × 6 filters at a stride of 2, corner by corner."""
    squares = filters.reshape(-1, FILTER, FILTER)
    placed = [jnp.pad(squares, ((0, 0), (i, 2 - i), (j, 2 - j))) for i in (0, 2) for j in (0, 2)]
    quartered = jnp.concatenate(placed).reshape(-1, 2, CELL, 2, CELL)
    return quartered.transpose(1, 3, 2, 4, 0).reshape(_WINDOW**2, -1)


def by_corner(x: Float[Array, "rows columns _responses"]) -> Float[Array, "corners _n"]:
    """The responses that `strided` gives each cell, with a row for each corner.

    In a gradient, XLA would fuse the way back into a transposition, which it does not vectorise.
    """
    shape = x.shape
    return linear(
        lambda y: [y.reshape(-1, shape[-1] // 4)], lambda y: [unfused(lambda z: z.reshape(shape), y)], x
    )[0]


def corner_means(x: Float[Array, "height width"]) -> Float[Array, " corners"]:
    """The mean of each 2 × 2 corner of each cell, in the order of the responses."""
    corners = cells(x).reshape(-1, 2, 2, 2, 2)
    return sum(corners[:, :, i, :, j] for i in (0, 1) for j in (0, 1)).ravel() / 4  # type: ignore[union-attr]


def _wrapped(x: Array) -> Array:
    return jnp.pad(x, ((1, 1), (1, 1), (0, 0)), "wrap")


def _by_rows(x: Array, weights: Array) -> Array:
    """One matrix product applies each row of taps, and the three results are shifted and added."""
    padded, (rows, columns, inputs) = _wrapped(x), x.shape
    taps = jnp.concatenate([padded[:, j : j + columns] for j in range(3)], -1).reshape(-1, 3 * inputs)
    matrix = weights.reshape(3, 3 * inputs, -1).swapaxes(0, 1).reshape(3 * inputs, -1)
    sums = mix(taps, matrix).reshape(rows + 2, columns, 3, -1)
    return sums[:-2, :, 0] + sums[1:-1, :, 1] + sums[2:, :, 2]


def _correlate(x: Array, weights: Array) -> Array:
    if x.shape[-1] >= _MANY_CHANNELS:
        return _by_rows(x, weights)
    kernel, layout = weights.reshape(3, 3, x.shape[-1], -1), ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        _wrapped(x)[None], kernel, (1, 1), "VALID", dimension_numbers=layout, precision="highest"
    )[0]


def _to_image(y: Array, weights: Array) -> Array:
    return _correlate(y, weights.reshape(9, -1, y.shape[-1])[::-1].transpose(0, 2, 1))


def _to_weights(x: Array, y: Array) -> Array:
    # With rows of one length, each tap is an unbroken stretch of the flattened array.
    padded, (rows, columns, inputs) = _wrapped(y).reshape(-1, y.shape[-1]), x.shape
    length = rows * (columns + 2) - 2
    flat = jnp.pad(x, ((0, 0), (0, 2), (0, 0))).reshape(-1, inputs)[:length].T
    starts = [i * (columns + 2) + j for i in (2, 1, 0) for j in (2, 1, 0)]
    return jnp.concatenate([mix(flat, padded[start : start + length]) for start in starts])


def convolve(
    x: Float[Array, "rows columns inputs"], weights: Float[Array, "9*inputs outputs"]
) -> Float[Array, "rows columns outputs"]:
    """A periodic 3 × 3 correlation that mixes channels.

    Within a loop, XLA's CPU back end runs JAX's own adjoints some fifty times slower than these.
    """
    return bilinear(_correlate, _to_image, _to_weights, x, weights)


def convolve_corners(
    x: Float[Array, "corners channels"], weights: Float[Array, "9*channels channels"], cells: Shape
) -> Float[Array, "corners channels"]:
    """`convolve` on the twice finer grid of the cells' corners."""
    rows, columns = cells
    fine = x.reshape(rows, columns, 2, 2, -1).transpose(0, 2, 1, 3, 4).reshape(2 * rows, 2 * columns, -1)
    return convolve(fine, weights).reshape(rows, 2, columns, 2, -1).transpose(0, 2, 1, 3, 4).reshape(x.shape)


def halved(x: Layer) -> Layer:
    """Each 2 × 2 pixels as the channels of one."""
    rows, columns = x.shape[0] // 2, x.shape[1] // 2
    return x.reshape(rows, 2, columns, 2, -1).transpose(0, 2, 1, 3, 4).reshape(rows, columns, -1)


def doubled(x: Layer) -> Layer:
    """The inverse of `halved`."""
    rows, columns, _ = x.shape
    return x.reshape(rows, columns, 2, 2, -1).transpose(0, 2, 1, 3, 4).reshape(2 * rows, 2 * columns, -1)


def spread(x: Values, distance: int) -> Values:
    """The mean of nine cells that lie this far apart."""
    xp = namespace(x)
    for axis in (0, 1):
        x = (xp.roll(x, distance, axis) + x + xp.roll(x, -distance, axis)) / 3
    return x
