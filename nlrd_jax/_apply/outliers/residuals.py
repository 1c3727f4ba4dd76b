"""What a blur leaves unexplained of a plane: the plane, less its Wiener estimate blurred again."""

import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics import fill, spectral, wiener
from nlrd_jax._numerics.arrays import namespace, quantiles
from nlrd_jax._numerics.shapes import AnyArray, Field, Spectrum, Symbol
from nlrd_jax.physics import _spectra

# The weights on the gradient of three Wiener filters. The first leaves only what the blur cannot pass.
WIENER_WEIGHTS = (0.001, 0.01, 0.1)
_FILL_WEIGHT = 0.02
# A quarter of Gaussian noise lies within this many standard deviations of zero.
_QUARTILE = 0.3186
# No frequency counts as having much less than this share of the noise's power at low frequencies.
_LEAST_POWER, _LOW = 0.08, 0.2
# Where a JPEG's noise is weak on average it is also uneven, so whitening it fully makes texture stand out.
_WHITENED = 0.7


def whitening(spectrum: AnyArray, like: Field) -> Symbol:
    """The filter that nearly whitens noise of this spectrum, with a gain of about 1 at low frequencies."""
    relative = (spectrum / jnp.mean(spectrum, where=_spectra.radii(spectrum.shape) < _LOW)) ** _WHITENED
    return jnp.sqrt((1 + _LEAST_POWER) / (_spectra.symbol(relative, like.shape) + _LEAST_POWER)).astype(
        like.dtype
    )


def residual(f_hat: Spectrum, power: Symbol, weight: float, like: Field) -> Field:
    """The residual at one weight, scaled so that white noise keeps its variance."""
    symbol = 1 - power / wiener.normal(power, weight, like)
    return spectral.ifft(spectral.times(symbol, f_hat), like.shape) / jnp.sqrt(
        spectral.mean(symbol**2, like.shape)
    )


def varies(f: Field) -> Array:
    """Where a plane is not constant. Only those pixels show its noise."""
    return (f != jnp.roll(f, 1, 0)) | (f != jnp.roll(f, 1, 1))


def usual_size(sizes: AnyArray, is_counted: AnyArray) -> AnyArray:
    """The standard deviation of residuals along the last axis, of which over half may be outliers."""
    return quantiles(namespace(sizes).where(is_counted, sizes, jnp.nan), (0.25,))[0] / _QUARTILE


def inpainted(f: Field, weights: Field, power: Symbol, iterations: int = 10) -> Field:
    """`g = w f + (1 - w) K W g`: each pixel gives way, as its weight falls, to what the others predict."""
    reblurring = power / wiener.normal(power, _FILL_WEIGHT, f)

    def shortfall(g: Field) -> Field:
        return weights * f + (1 - weights) * spectral.filtered(g, reblurring) - g

    return fill.chebyshev(shortfall, fill.interpolate(f, weights), iterations)
