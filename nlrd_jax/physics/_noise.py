"""A camera's noise."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Noise:
    """Read noise and photon noise: `variance = read² + gain · (signal - offset)`, in the image's units.

    Attributes:
        read: The standard deviation in the dark.
        gain: How much one photon adds to a pixel.
        offset: What a pixel holds in the dark.

    >>> float(Noise(read=3, gain=2, offset=100).variance(108))
    25.0
    """

    read: float = 0.0
    gain: float = 0.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        for name in ("read", "gain", "offset"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise ValueError(f"the noise's {name} is {value!r}; give one finite number")
            if value < 0 and name != "offset":
                raise ValueError(f"the noise's {name} is {value}; give 0 or more")
            object.__setattr__(self, name, float(value))

    def variance(self, signal: Any) -> Any:
        """The variance of a pixel whose mean is `signal`."""
        light = signal - self.offset
        return self.read**2 + self.gain * (light + abs(light)) / 2

    def _rescaled(self, black: float, factor: float) -> "Noise":
        """The noise of `(signal - black) * factor`."""
        return dataclasses.replace(
            self, read=self.read * factor, gain=self.gain * factor, offset=(self.offset - black) * factor
        )

    def _added(self, signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A noisy capture of `signal`."""
        if self.gain:
            photons = np.maximum(signal - self.offset, 0) / self.gain
            drawn = np.minimum(photons, 1e15)  # NumPy's limit is not much higher
            signal = signal + self.gain * (rng.poisson(drawn) - drawn)
        return signal + self.read * rng.standard_normal(signal.shape)


@dataclasses.dataclass(frozen=True)
class ColouredNoise(Noise):
    """Noise that is not white. Its level is that of the white noise that harms deblurring as much.

    Attributes:
        colour: How coarse noise and fine noise compare with that level, as logarithms, and the share
            of it that is really the kernel's error. All are 0 for white noise.
    """

    colour: tuple[float, float, float] = (0.0, 0.0, 0.0)


def as_noise(noise: Any) -> Noise:
    """A camera's noise, from one or from a standard deviation."""
    if isinstance(noise, Noise):
        return noise
    if np.ndim(noise) or np.asarray(noise).dtype.kind not in "iuf" or not 0 <= noise < np.inf:
        raise ValueError(f"noise is {noise}; give a standard deviation of 0 or more, or a Noise")
    return Noise(float(noise))


def colour_of(noise: Noise) -> tuple[float, float, float]:
    """The `colour` of any noise."""
    return noise.colour if isinstance(noise, ColouredNoise) else (0.0, 0.0, 0.0)


def typical_level(values: Any, where: Any = True) -> Any:
    """The brightness whose noise stands for the image's. It is above the mean, where most detail is."""
    return values.mean(where=where) + values.std(where=where)
