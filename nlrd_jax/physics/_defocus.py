"""A blur that changes with depth."""

import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyArray, AnyData, Data, Shape
from nlrd_jax.physics._blurs import blur
from nlrd_jax.physics._operator import Operator
from nlrd_jax.physics._varying import Blend

# The radii of the disks that are blended, in pixels.
RADII = (0.0, 1.3, 2.3, 3.6, 5.3, 7.6)
_SIDE = 23
# Under the first radius a pixel is in focus, and beyond the second it is wholly restored.
_IN_FOCUS, _BLURRED = 0.4, 1.0


@functools.cache
def disks() -> Float[np.ndarray, "terms side side"]:
    """A lens's disk has a soft rim, and one with no deep nulls forgives a radius that is somewhat wrong."""
    hard = [kernels.embedded(kernels.disk(0.9 * r) if r else np.ones((1, 1)), (_SIDE,) * 2) for r in RADII]
    soft = np.stack(
        [ndimage.gaussian_filter(k, 0.22 * r, mode="constant") for k, r in zip(hard, RADII, strict=True)]
    )
    return soft / soft.sum((1, 2), keepdims=True)


def shares_of(radii: AnyData) -> Float[AnyArray, "terms rows columns"]:
    """How much each disk counts at each pixel."""
    xp, knots = namespace(radii), np.array(RADII, radii.dtype)[:, None, None]
    beyond = xp.clip((radii[None] - knots[:-1]) / np.diff(knots, axis=0), 0, 1)
    return -xp.diff(xp.concatenate([xp.ones_like(beyond[:1]), beyond, xp.zeros_like(beyond[:1])]), axis=0)


def kept_share(radii: AnyData, kept: AnyData) -> AnyData:
    """The share of each pixel that stays as it is, since it is in focus or is to be `kept`."""
    return 1 - (1 - kept) * namespace(radii).clip((radii - _IN_FOCUS) / (_BLURRED - _IN_FOCUS), 0, 1)


class _Disks(Blend):
    # More iterations only fit the errors of the map.
    iterations = 5


def blend_of(radii: AnyData) -> Blend:
    """The operator for a radius at each pixel of a grid."""
    return _Disks(disks(), shares_of(radii), disks())


def typical_disk(radii: AnyArray | int) -> np.ndarray:
    """The kernel of a map's median radius."""
    return kernels.trimmed(np.sum(np.asarray(shares_of(np.median(radii).reshape(1, 1))) * disks(), 0))


def _sampled(cells: AnyData, places: Sequence[np.ndarray], scene: Shape) -> AnyData:
    """A map that shares a scene's edges, interpolated at some of its rows and columns."""
    for axis, (place, length) in enumerate(zip(places, scene, strict=True)):
        count = cells.shape[axis]
        position = np.clip((place + 0.5) * count / length - 0.5, 0, count - 1)
        before, share = position.astype(int), np.expand_dims(position % 1, 1 - axis).astype(cells.dtype)
        near, far = (cells.take(index, axis) for index in (before, np.minimum(before + 1, count - 1)))
        cells = near + share * (far - near)
    return cells


def _checked(name: str, cells: AnyArray | Sequence[Sequence[float]], most: float) -> AnyArray:
    if not is_concrete(cells):
        return cells  # type: ignore[return-value]
    cells = np.asarray(cells, float)
    if cells.ndim != 2 or not cells.size or not np.all((cells >= 0) & (cells <= most)):
        raise ValueError(f"{name} is no map; give rows and columns of numbers from 0 to {most:g}")
    return cells


class Defocus(Operator):
    """Defocus with a radius for each place. `estimate_focus` finds one from the picture.

    Args:
        radii: `(rows, columns)`, in pixels, from 0 to 7.6. The map may be coarser than the picture, whose
            edges it shares.
        kept: Another such map: the share of the input that `restore` leaves as it is, where the blur is too
            wide or too uncertain to undo. What is in focus is left in any case.

    Example:
        >>> import numpy as np, nlrd_jax as nlrd
        >>> tilted = nlrd.physics.Defocus([[0.0], [4.0]])
        >>> tilted.radii_at([np.array([0, 99]), np.array([0])], (100, 100)).ravel().tolist()
        [0.0, 4.0]
    """

    leaves = ("radii", "kept")
    has_focus = True

    def __init__(
        self,
        radii: AnyArray | Sequence[Sequence[float]],
        *,
        kept: AnyArray | Sequence[Sequence[float]] = ((0.0,),),
    ) -> None:
        self.radii, self.kept = _checked("radii", radii, RADII[-1]), _checked("kept", kept, 1)

    @property
    def extent(self) -> Shape:
        return (_SIDE, _SIDE)

    @property
    def blurs(self) -> Sequence[AnyArray]:
        return [kernels.trimmed(disk) for disk in disks()]

    @property
    def arguments(self) -> dict[str, AnyArray | int]:
        return {"radii": self.radii, "kept": self.kept}

    @property
    def is_estimated(self) -> bool:
        """Whether it says what to keep, as the maps of `estimate_focus` do."""
        return np.size(self.kept) > 1

    def normalised(self) -> Self:
        return self

    def radii_at(self, places: Sequence[np.ndarray], scene: Shape) -> AnyData:
        """The radius at these rows and columns of a picture of this shape."""
        return _sampled(self.radii, places, scene)

    def placed(self, places: Sequence[np.ndarray], scene: Shape) -> Blend:
        return blend_of(self.radii_at(places, scene).astype(np.float32))

    def kept_at(self, places: Sequence[np.ndarray], scene: Shape) -> AnyData:
        return kept_share(self.radii_at(places, scene), _sampled(self.kept, places, scene))

    def on_grid(self, like: Data) -> Operator:
        return blend_of(self.radii_at([np.arange(n) for n in like.shape], like.shape)).on_grid(like)

    def simulate(self, image: np.ndarray, boundary: str) -> np.ndarray:
        self.image_shape(image.shape)
        shares = shares_of(self.radii_at([np.arange(n) for n in image.shape], image.shape))
        return np.sum(np.asarray(shares) * [blur(image, disk, boundary) for disk in disks()], 0)
