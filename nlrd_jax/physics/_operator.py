"""The one interface of the operator `K` in the reaction term."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlrd_jax._numerics import pytrees, spectral
from nlrd_jax._numerics.grids import Regridding
from nlrd_jax._numerics.shapes import AnyArray, Data, Field, Number, Scalar, Shape, Spectrum, Symbol, Window
from nlrd_jax.physics._blurs import sharpest


class _Iterate(NamedTuple):
    """What conjugate gradients carry from one iteration to the next."""

    solution: Spectrum
    residual: Spectrum
    direction: Spectrum
    energy: Scalar


class Operator:
    """A bounded linear map from an image to its data, as a pytree.

    A subclass names its attributes in `leaves` and `statics`, and defines `extent`, `blurs`, `on_grid`,
    `forward`, `adjoint` and `power`. The other members have defaults. Those from `forward` on work only
    on what `on_grid` returns, and start from spectra because the time schemes do.

    Attributes:
        leaves: The attributes that are arrays, and so can be differentiated.
        statics: The other attributes.
        shape: That of the image, once it is on a grid.
        is_convolution: Whether it is diagonal in the Fourier basis, so that a step needs no iteration.
        is_local: Whether its data is a picture of the image, which has borders and can be cut into tiles.
        mixes_channels: Whether the channels of an image may be restored together.
        has_focus: Whether it is a `Defocus`, parts of whose data are as sharp as the image.
        is_linear: Whether it is. If not, `forward` is its derivative, at the image given to `linearised`.
        is_complex: Whether the image is complex. `has_complex_data` says the same of the data.
        iterations: How many conjugate gradients a step takes.
    """

    leaves: ClassVar[tuple[str, ...]] = ()
    statics: ClassVar[tuple[str, ...]] = ()
    is_convolution: ClassVar[bool] = False
    is_local: ClassVar[bool] = True
    mixes_channels: ClassVar[bool] = True
    has_focus: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True
    iterations: ClassVar[int] = 10
    is_complex: bool = False
    has_complex_data: bool = False
    shape: Shape = ()

    def __init_subclass__(cls) -> None:
        pytrees.register(cls, cls.leaves, (*cls.statics, "shape"))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(extent={self.extent})"

    @property
    def extent(self) -> Shape:
        """How many pixels of the data one point of the image reaches, along each axis."""
        raise NotImplementedError(f"{type(self).__name__} must define extent")

    @property
    def blurs(self) -> Sequence[AnyArray]:
        """The kernels that it resembles, in pixels of the data."""
        raise NotImplementedError(f"{type(self).__name__} must define blurs")

    @property
    def scale(self) -> int:
        """How many pixels of the image lie along one of the data."""
        return 1

    @property
    def has_borders(self) -> bool:
        """Whether the last axes of its data are the image's, so that the scene may go on beyond them."""
        return self.is_local

    @property
    def holds_edges(self) -> bool:
        """Whether image and data share their edges. If not, they share the centre of their first pixel."""
        return False

    @property
    def arguments(self) -> dict[str, AnyArray | int]:
        """What its class makes it from again, which is what a file keeps."""
        raise ValueError(f"a {type(self).__name__} cannot be saved; keep the code that makes it instead")

    def image_shape(self, shape: Shape) -> Shape:
        """The shape of the image behind one channel of data of this shape, or an error."""
        if len(shape) != len(self.extent):
            raise ValueError(
                f"the image has shape {shape}, but the blur acts on {len(self.extent)} axes; give the kernel "
                "one axis for each spatial axis, and for colour pass channel_axis (-1 for RGB), or use "
                "jax.vmap with solve"
            )
        return tuple(self.scale * n for n in shape)

    def image_window(self, window: Window) -> Window:
        """Where a window of the data lies in the image."""
        return tuple(slice(self.scale * span.start, self.scale * span.stop) for span in window)

    def channel_axis(self, shape: Shape, stated: int | None = None) -> int | None:
        """The axis of the channels in data of this shape. Most operators know only what is `stated`."""
        return stated

    def channels(self, count: int) -> Sequence["Operator"]:
        """What acts on each of this many channels."""
        return [self] * count

    def normalised(self) -> Self:
        """Itself with kernels that sum to 1."""
        axes = tuple(range(-len(self.extent), 0))
        return jax.tree.map(
            lambda x: np.asarray(x, float) / np.asarray(x, float).sum(axes, keepdims=True), self
        )

    def placed(self, places: Sequence[np.ndarray], scene: Shape) -> "Operator":
        """Itself for data whose pixels have these coordinates in a scene of this shape."""
        return self

    @property
    def is_estimated(self) -> bool:
        """Whether it is a map that was read from a picture, and so errs as those do."""
        return False

    def kept_at(self, places: Sequence[np.ndarray], scene: Shape) -> AnyArray | None:
        """The share of each of those pixels that `restore` leaves as it is, if any."""
        return None

    def simulate(self, image: np.ndarray, boundary: str) -> np.ndarray:
        """The data of one channel, in NumPy. By default the image wraps around at any `boundary`."""
        like = jnp.zeros([n // self.scale for n in image.shape], jnp.result_type(float))
        return np.asarray(self.on_grid(like).forward(spectral.fft(jnp.asarray(image, like.dtype))), float)

    def on_grid(self, like: Data) -> "Operator":
        """Itself, with its `shape` and whatever else it needs for periodic data of this shape and type."""
        raise NotImplementedError(f"{type(self).__name__} must define on_grid")

    def forward(self, u_hat: Spectrum) -> Data:
        """`K u`, from the spectrum of `u`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def predicted(self, u_hat: Spectrum) -> Data:
        """The data that this image would give. For a linear operator it is `forward`."""
        return self.forward(u_hat)

    def linearised(self, u_hat: Spectrum) -> "Operator":
        """Itself, with `forward` and `adjoint` taken at this image."""
        return self

    def image_like(self, data: Data) -> Field:
        """Zeros of the image's shape and type."""
        return jnp.zeros(self.shape, data.real.dtype) + (0j if self.is_complex else 0)

    def adjoint(self, y: Data) -> Spectrum:
        """The spectrum of `K' y`."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint")

    @property
    def power(self) -> Symbol:
        """A symbol that bounds `K'K` from above."""
        raise NotImplementedError(f"{type(self).__name__} must define power")

    @property
    def typical(self) -> Symbol:
        """The symbol that is most like `K'K`."""
        return self.power

    @property
    def mean_power(self) -> Scalar:
        """The mean of `typical` over all frequencies: the share of white noise that the blur passes."""
        return spectral.mean(self.typical, self.shape)

    @property
    def data_power(self) -> Symbol | None:
        """What the blur leaves of each frequency of the data, or of each picture in it; or None."""
        return self.typical if self.is_local else None

    @property
    def gain(self) -> Number:
        """Its norm, apart from that of its kernels and before any scaling."""
        return 1.0

    def scaled(self, factor: Number) -> "Operator":
        """Itself times a factor. Those whose `gain` is not 1 define it."""
        return self

    def on_image(self, x: Data) -> Field | None:
        """A map of the data's pixels as one of the image's, or None if they do not correspond."""
        return x if self.is_local else None

    def pull(self, f: Data, f_hat: Spectrum, u_hat: Spectrum) -> Spectrum:
        """The spectrum of `K'(f - K u)`."""
        return self.adjoint(f - self.predicted(u_hat))

    def precondition(self, r_hat: Spectrum, lam: Number, diagonal: Symbol) -> Spectrum:
        """Roughly `(λ K'K + diagonal)⁻¹ r`."""
        return spectral.times(1 / (lam * self.typical + diagonal), r_hat)

    def resolve(
        self, r_hat: Spectrum, lam: Number, diagonal: Symbol, weight: Data | float, effort: int = 1
    ) -> Spectrum:
        """`(λ K' weight K + diagonal)⁻¹ r`, by a fixed number of conjugate gradients."""

        def dot(a: Array, b: Array) -> Scalar:
            return spectral.mean(a.real * b.real + a.imag * b.imag, self.shape)

        direction = self.precondition(r_hat, lam, diagonal)
        energy = dot(r_hat, direction)
        # Once only rounding is left, the steps fade instead of dividing by it.
        tiny = lax.stop_gradient(jnp.abs(energy)) * float(jnp.finfo(energy.dtype).eps) ** 1.5 + 1e-15

        def iterate(now: _Iterate, _: None) -> tuple[_Iterate, None]:
            response = self.adjoint(self.forward(now.direction) * lam * weight)
            response += spectral.times(diagonal, now.direction)
            length = now.energy / (dot(now.direction, response) + tiny)
            residual = now.residual - spectral.times(length, response)
            following = self.precondition(residual, lam, diagonal)
            left = dot(residual, following)
            direction = following + spectral.times(left / (jnp.abs(now.energy) + tiny), now.direction)
            return _Iterate(
                now.solution + spectral.times(length, now.direction), residual, direction, left
            ), None

        start = _Iterate(jnp.zeros_like(r_hat), r_hat, direction, energy)
        return lax.scan(iterate, start, length=effort * self.iterations)[0].solution

    def wiener(
        self, f: Data, f_hat: Array, weight: Number | Symbol, observed: Data | float = 1.0
    ) -> Spectrum:
        """The spectrum of a linear restoration, with this weight on the gradient. Gaps hold a guess."""
        diagonal = spectral.laplacian(self.image_like(f)) * weight
        guess = self.precondition(self.adjoint(f), 1.0, diagonal) * float(self.has_borders)
        left = self.adjoint(observed * (f - self.forward(guess))) - spectral.times(diagonal, guess)
        return guess + self.resolve(left, 1.0, diagonal, observed, effort=2)


def regridding(operator: Operator) -> Regridding:
    """The change from the grid of an operator's data to that of its image."""
    return Regridding.of(operator.scale, operator.holds_edges)


def on_data_grid(operator: Operator) -> AnyArray:
    """The sharpest blur that a local operator leaves in its data. Downsampling is taken to leave none."""
    return sharpest(operator.blurs) if operator.scale == 1 else np.ones((1,) * len(operator.extent))
