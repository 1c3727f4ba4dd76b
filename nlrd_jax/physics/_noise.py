"""A camera's noise."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax._numerics import pytrees
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyArray, Number
from nlrd_jax.physics import _spectra

Signal = TypeVar("Signal", bound=AnyArray | Number)
# A level is a float unless it is traced, and the code that measures noise meets only floats.
if TYPE_CHECKING:
    Level: TypeAlias = float
else:
    Level = Number
_NUMBERS = ("read", "gain", "offset")


def _checked_spectrum(spectrum: ArrayLike) -> np.ndarray:
    power = np.asarray(spectrum)
    if power.dtype.kind not in "biuf" or not 1 <= power.ndim <= 3 or not power.size:
        raise ValueError(
            f"the noise's spectrum has type {power.dtype} and shape {power.shape}; "
            "give a real array of 1 to 3 axes, such as abs(fftn(dark_frame)) ** 2"
        )
    if not (np.isfinite(power).all() and power.min() >= 0 and power.any()):
        raise ValueError(
            "the noise's spectrum is negative, not finite or all 0; give the power at each frequency"
        )
    return power.astype(float)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """Read noise and photon noise: `variance = read² + gain · (signal - offset)`, in the image's units.

    It is a pytree, so a solve can be differentiated with respect to it.

    Attributes:
        read: The standard deviation in the dark.
        gain: How much one photon adds to a pixel.
        offset: What a pixel holds in the dark.
        spectrum: The relative power at each frequency, or None for white noise. It is in the order of
            `numpy.fft.fftn`, on a grid of any size, for the image's last 1 to 3 axes. Its scale is ignored.

    >>> float(Noise(read=3, gain=2, offset=100).variance(108))
    25.0
    """

    read: Level = 0.0
    gain: Level = 0.0
    offset: Level = 0.0
    spectrum: AnyArray | None = None

    def __post_init__(self) -> None:
        for name in _NUMBERS:
            if not is_concrete(value := getattr(self, name)):
                continue
            if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or not math.isfinite(value):
                raise ValueError(f"the noise's {name} is {value!r}; give one finite number")
            if value < 0 and name != "offset":
                raise ValueError(f"the noise's {name} is {value}; give 0 or more")
            object.__setattr__(self, name, float(value))
        if self.spectrum is not None and is_concrete(self.spectrum):
            object.__setattr__(self, "spectrum", _checked_spectrum(self.spectrum))

    def _key(self) -> tuple[object, ...]:
        spectrum = None if self.spectrum is None else (self.spectrum.shape, *self.spectrum.ravel().tolist())
        return self.read, self.gain, self.offset, spectrum

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Noise) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        spectrum = "" if self.spectrum is None else f", spectrum=<array of shape {np.shape(self.spectrum)}>"
        return f"Noise(read={self.read!r}, gain={self.gain!r}, offset={self.offset!r}{spectrum})"

    def variance(self, signal: Signal) -> Signal:
        """The variance of a pixel whose mean is `signal`."""
        light = signal - self.offset  # type: ignore[operator]
        return self.read**2 + self.gain * (light + abs(light)) / 2  # type: ignore[return-value]


# A standard deviation or a camera, for all channels or for each.
NoiseLike: TypeAlias = ArrayLike | Noise | Sequence[float | Noise]

pytrees.register(Noise, (*_NUMBERS, "spectrum"), ())


def as_noise(noise: object) -> Noise:
    """A camera's noise, from one or from a standard deviation."""
    if isinstance(noise, Noise):
        return noise
    if isinstance(noise, jax.core.Tracer) and not noise.ndim:
        return Noise(noise)  # type: ignore[arg-type]
    level = np.asarray(noise)
    if level.ndim or level.dtype.kind not in "iuf" or not 0 <= level < np.inf:
        raise ValueError(f"noise is {noise}; give a standard deviation of 0 or more, or a Noise")
    return Noise(float(level))


def for_each_band(noise: object, bands: int, ndim: int = 3) -> tuple[Noise, ...]:
    """The noise of each band, from one level or `Noise`, or from one for each."""
    is_many = isinstance(noise, list | tuple) or getattr(noise, "ndim", 0) > 0
    each: list[object] = list(noise) if is_many else [noise] * bands  # type: ignore[call-overload]
    if len(each) != bands:
        raise ValueError(f"noise is {noise}; give one level or Noise, or one for each channel")
    noises = tuple(map(as_noise, each))
    _spectra.common_shape([x.spectrum for x in noises], ndim)
    return noises


def varies(noise: Noise) -> bool:
    """Whether it rises with the light, or may, since its gain is traced."""
    return not is_concrete(noise.gain) or bool(noise.gain)


def rescaled(noise: Noise, black: Number, factor: Number) -> Noise:
    """The noise of `(signal - black) * factor`."""
    changes = {"read": noise.read * factor, "offset": (noise.offset - black) * factor}
    return dataclasses.replace(noise, gain=noise.gain * factor if varies(noise) else 0, **changes)  # type: ignore[arg-type]


def as_white(noise: Noise, kernel: AnyArray, level: float, full_scale: float) -> Noise:
    """The white noise that would harm the restoration of an image of this typical level as much."""
    if noise.spectrum is None:
        return noise
    variance = noise.variance(level) * (255 / full_scale) ** 2
    spectrum = _spectra.normalised(noise.spectrum, _spectra.common_shape([noise.spectrum], kernel.ndim))
    ratio = _spectra.equivalent_variance(variance * spectrum, _spectra.kernel_power(kernel)) / variance
    return Noise(noise.read * ratio**0.5, noise.gain * ratio, noise.offset)  # type: ignore[arg-type]


def with_noise(signal: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
    """A noisy exposure of `signal`. A spectrum applies to its last axes."""
    noisy = signal
    if noise.gain:
        photons = np.maximum(signal - noise.offset, 0) / noise.gain
        drawn = np.minimum(photons, 1e15)  # NumPy's limit is not much higher
        noisy = signal + noise.gain * (rng.poisson(drawn) - drawn)
    noisy = noisy + noise.read * rng.standard_normal(signal.shape)
    if noise.spectrum is None:
        return noisy
    response = np.sqrt(_spectra.normalised(noise.spectrum, signal.shape))
    return signal + np.fft.ifftn(np.fft.fftn(noisy - signal) * response).real


def typical_level(values: AnyArray, where: AnyArray | bool = True) -> Number:
    """The intensity whose noise stands for the image's. It is above the mean, where most detail is."""
    return values.mean(where=where) + values.std(where=where)  # type: ignore[call-overload,arg-type]
