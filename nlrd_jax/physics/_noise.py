"""A camera's noise."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax._numerics import pytrees
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyArray, Number

Signal = TypeVar("Signal", bound=AnyArray | Number)
# A level is a float unless it is traced, and the code that measures noise meets only floats.
if TYPE_CHECKING:
    Level: TypeAlias = float
else:
    Level = Number
_NUMBERS = ("read", "gain", "offset")


@dataclasses.dataclass(frozen=True)
class Noise:
    """Read noise and photon noise: `variance = read² + gain · (signal - offset)`, in the image's units.

    It is a pytree, so a solve can be differentiated with respect to it.

    Attributes:
        read: The standard deviation in the dark.
        gain: How much one photon adds to a pixel.
        offset: What a pixel holds in the dark.

    >>> float(Noise(read=3, gain=2, offset=100).variance(108))
    25.0
    """

    read: Level = 0.0
    gain: Level = 0.0
    offset: Level = 0.0

    def __post_init__(self) -> None:
        for name in _NUMBERS:
            if not is_concrete(value := getattr(self, name)):
                continue
            if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or not math.isfinite(value):
                raise ValueError(f"the noise's {name} is {value!r}; give one finite number")
            if value < 0 and name != "offset":
                raise ValueError(f"the noise's {name} is {value}; give 0 or more")
            object.__setattr__(self, name, float(value))

    def variance(self, signal: Signal) -> Signal:
        """The variance of a pixel whose mean is `signal`."""
        light = signal - self.offset  # type: ignore[operator]
        return self.read**2 + self.gain * (light + abs(light)) / 2  # type: ignore[return-value]


class NoiseSpectrum(NamedTuple):
    """How noise departs from white noise that would harm deblurring as much. All are 0 for that.

    Attributes:
        coarse: Half the logarithm of its relative power at low frequencies.
        fine: A quarter of the same at high frequencies.
        misfit: The share of it that is really the kernel's error.
    """

    coarse: float = 0.0
    fine: float = 0.0
    misfit: float = 0.0


@dataclasses.dataclass(frozen=True)
class CorrelatedNoise(Noise):
    """Noise that is not white. Its level is that of the white noise that harms deblurring as much."""

    spectrum: NoiseSpectrum = NoiseSpectrum()


# A standard deviation or a camera, for all channels or for each.
NoiseLike: TypeAlias = ArrayLike | Noise | Sequence[float | Noise]

pytrees.register(Noise, _NUMBERS, ())
pytrees.register(CorrelatedNoise, _NUMBERS, ("spectrum",))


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


def for_each_band(noise: object, bands: int) -> tuple[Noise, ...]:
    """The noise of each band, from one level or `Noise`, or from one for each."""
    is_many = isinstance(noise, list | tuple) or getattr(noise, "ndim", 0) > 0
    each: list[object] = list(noise) if is_many else [noise] * bands  # type: ignore[call-overload]
    if len(each) != bands:
        raise ValueError(f"noise is {noise}; give one level or Noise, or one for each channel")
    return tuple(map(as_noise, each))


def varies(noise: Noise) -> bool:
    """Whether it rises with the light, or may, since its gain is traced."""
    return not is_concrete(noise.gain) or bool(noise.gain)


def rescaled(noise: Noise, black: Number, factor: Number) -> Noise:
    """The noise of `(signal - black) * factor`."""
    changes = {"read": noise.read * factor, "offset": (noise.offset - black) * factor}
    return dataclasses.replace(noise, gain=noise.gain * factor if varies(noise) else 0, **changes)  # type: ignore[arg-type]


def with_noise(signal: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
    """A noisy exposure of `signal`."""
    if noise.gain:
        photons = np.maximum(signal - noise.offset, 0) / noise.gain
        drawn = np.minimum(photons, 1e15)  # NumPy's limit is not much higher
        signal = signal + noise.gain * (rng.poisson(drawn) - drawn)
    return signal + noise.read * rng.standard_normal(signal.shape)


def spectrum_of(noise: Noise) -> NoiseSpectrum:
    """The spectrum of any noise."""
    return noise.spectrum if isinstance(noise, CorrelatedNoise) else NoiseSpectrum()


def typical_level(values: AnyArray, where: AnyArray | bool = True) -> Number:
    """The intensity whose noise stands for the image's. It is above the mean, where most detail is."""
    return values.mean(where=where) + values.std(where=where)  # type: ignore[call-overload,arg-type]
