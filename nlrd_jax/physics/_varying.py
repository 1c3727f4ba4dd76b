"""A blur that changes across the field."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import folded
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray, Data, Shape, Spectrum, Symbol
from nlrd_jax.physics._blurs import blur, checked_kernel, stacked
from nlrd_jax.physics._operator import Operator

# The error in any kernel, as a share of its norm, that fewer convolutions may cost.
_TOLERANCE = 2e-3


def shares_along(count: int, length: int, places: np.ndarray) -> Float[np.ndarray, "count places"]:
    """How much each of `count` kernels, spread from end to end of an axis, counts at some places."""
    position = np.clip(places, 0, length - 1) * (count - 1) / max(length - 1, 1)
    return np.maximum(1 - np.abs(position - np.arange(count)[:, None]), 0)


class Blend(Operator):
    """`Σ share_i · (k_i ∗ u)`, which is what `Varying` becomes once its place in the scene is known.

    Args:
        kernels: `(terms, height, width)`.
        shares: `(terms, rows, columns)`.
        nodes: The true kernels, of which `kernels` may be only components.
    """

    leaves = ("kernels", "shares", "nodes", "otfs", "mean_square")
    otfs: Complex[jax.Array, "terms rows columns"] = None  # type: ignore[assignment]
    mean_square: Symbol = None  # type: ignore[assignment]

    def __init__(self, kernels: AnyArray, shares: AnyArray, nodes: AnyArray) -> None:
        self.kernels, self.shares, self.nodes = kernels, shares, nodes

    @property
    def extent(self) -> Shape:
        return self.kernels.shape[1:]

    @property
    def blurs(self) -> Sequence[AnyArray]:
        return list(self.nodes)

    def on_grid(self, like: Data) -> Operator:
        transfer = jax.vmap(lambda kernel: spectral.transfer_function(kernel, like.shape))
        kernels, shares, nodes = (jnp.asarray(x, like.dtype) for x in (self.kernels, self.shares, self.nodes))
        otfs, mean_square = transfer(kernels), spectral.abs2(transfer(nodes)).mean(0)
        return unchecked_copy(self, shares=shares, otfs=otfs, mean_square=mean_square, shape=like.shape)

    def forward(self, u_hat: Spectrum) -> Data:
        return folded(jnp.add, jnp.fft.irfft2(self.otfs * u_hat[None], self.shape) * self.shares)

    def adjoint(self, y: Data) -> Spectrum:
        return folded(jnp.add, jnp.conj(self.otfs) * jnp.fft.rfft2(self.shares * y[None]))

    @property
    def power(self) -> Symbol:
        # No pixel gathers more light than a kernel's sum, and few spread much more.
        return jnp.full_like(self.mean_square, 1.25 * self.mean_square[0, 0])

    @property
    def typical(self) -> Symbol:
        return self.mean_square


class Varying(Operator):
    """A blur that changes across the picture, as that of a wide lens or a telescope does.

    Each pixel is blurred by a bilinear blend of the kernels around it.

    Args:
        kernels: `(rows, columns, height, width)`, or rows of kernels of any sizes. The first belongs to
            the picture's first pixel, and the last to its last.

    Example:
        >>> import nlrd_jax as nlrd
        >>> lens = nlrd.physics.Varying([[nlrd.kernels.gaussian(0.8), nlrd.kernels.gaussian(2.5)]])
        >>> lens.kernels.shape
        (1, 2, 17, 17)
    """

    leaves = ("kernels",)

    def __init__(self, kernels: AnyArray | Sequence[Sequence[ArrayLike]]) -> None:
        try:
            counts, flat = {len(row) for row in kernels}, [kernel for row in kernels for kernel in row]
        except TypeError:
            counts, flat = set(), []
        if len(counts) != 1 or not flat or any(np.ndim(kernel) != 2 for kernel in flat):
            raise ValueError("the kernels do not form a grid; give the shape (rows, columns, height, width)")
        together = stacked([checked_kernel(kernel, "a kernel of the grid") for kernel in flat])
        self.kernels = together.reshape(len(kernels), -1, *together.shape[1:])

    @property
    def extent(self) -> Shape:
        return self.kernels.shape[2:]

    @property
    def blurs(self) -> Sequence[AnyArray]:
        return list(self.kernels.reshape(-1, *self.extent))

    @property
    def arguments(self) -> dict[str, AnyArray | int]:
        return {"kernels": self.kernels}

    def placed(self, places: Sequence[np.ndarray], scene: Shape) -> Blend:
        down, across = map(shares_along, self.kernels.shape[:2], scene, places)
        nodes = self.kernels.reshape(-1, *self.extent)
        if not is_concrete(nodes):
            return Blend(
                nodes, np.einsum("ay,bx->abyx", down, across).reshape(len(nodes), *map(len, places)), nodes
            )
        # Neighbouring kernels are alike, so a few principal components stand for many.
        mean, flat = np.mean(nodes, 0), np.reshape(nodes, (len(nodes), -1))
        left, sizes, right = np.linalg.svd(flat - np.ravel(mean), full_matrices=False)
        errors = np.sqrt(np.cumsum(((left * sizes) ** 2)[:, ::-1], 1))
        count = np.count_nonzero((errors > _TOLERANCE * np.linalg.norm(flat, axis=1)[:, None]).any(0))
        weights = np.c_[np.ones(len(nodes)), (left * sizes)[:, :count]].T.reshape(-1, len(down), len(across))
        terms = np.concatenate([mean[None], right[:count].reshape(-1, *self.extent)])
        return Blend(terms, (down.T @ weights @ across).astype(np.float32), nodes)

    def on_grid(self, like: Data) -> Operator:
        return self.placed([np.arange(n) for n in like.shape], like.shape).on_grid(like)

    def simulate(self, image: np.ndarray, boundary: str) -> np.ndarray:
        self.image_shape(image.shape)
        down, across = map(shares_along, self.kernels.shape[:2], image.shape, map(np.arange, image.shape))
        result = np.zeros(image.shape)
        for row, column in np.ndindex(self.kernels.shape[:2]):
            result += np.outer(down[row], across[column]) * blur(
                image, np.asarray(self.kernels[row, column]), boundary
            )
        return result
