"""The network that reads the evidence of `block_spectra`. `training/noise_estimator.py` makes it."""

from typing import NamedTuple

from nlrd_jax._networks.layers import Parameters, perceptron
from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.physics._spectra import SIDE

# The first perceptron has this many layers, and gives this many outputs before those for the second.
DEPTH, OUTPUTS = 4, 4


class Prediction(NamedTuple):
    """The network's outputs.

    Attributes:
        spectrum: The logarithm of the noise's power at each frequency, at the median intensity.
        rising: The log odds of the share of it that follows the evidence's line.
        misfit: The logarithm of the factor by which the kernel's error raises the variance.
        too_wide: The log odds that the kernel is too wide.
        width: The share of its width that then fits.
    """

    spectrum: AnyArray
    rising: AnyArray
    misfit: AnyArray
    too_wide: AnyArray
    width: AnyArray


def predict(layers: Parameters, features: AnyArray, by_frequency: AnyArray) -> Prediction:
    """One perceptron reads the whole plane, and a second each frequency. For NumPy's arrays and JAX's."""
    y, xp = perceptron(layers, features, slice(DEPTH)), namespace(layers, features)
    context = xp.broadcast_to(y[..., None, OUTPUTS:], (*by_frequency.shape[:-1], y.shape[-1] - OUTPUTS))
    spectrum = perceptron(layers, xp.concatenate([context, by_frequency], -1), slice(DEPTH, None))[..., 0]
    # The blocks have lost their means, so the zero frequency is taken from its neighbours.
    zero = (spectrum[..., 1:2] + spectrum[..., SIDE // 2 + 1, None]) / 2
    spectrum = xp.concatenate([zero, spectrum[..., 1:]], -1)
    return Prediction(spectrum + context[..., 0], *(y[..., index] for index in range(OUTPUTS)))
