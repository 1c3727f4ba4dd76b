"""What the network that weighs pixels is told of a plane and of its kernel."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nlrd_jax._apply.outliers.residuals import WIENER_WEIGHTS, residual
from nlrd_jax._numerics import spectral, stencils, wiener
from nlrd_jax._numerics.shapes import Field, Spectrum, Symbol

FEATURES, CONDITIONS = 15, 10


def _arcsinh(x: Field) -> Field:
    """XLA's own takes three times as long, for the sake of values too great and too small to matter here."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(x * x + 1))


def _of_points(
    guess: Field, spectrum: Spectrum, finest: Field, otf: Spectrum, whitening: Symbol
) -> list[Field]:
    """What tells a star under this kernel from a mark on the sensor, however bright either is.

    A star deblurs to positive light, and leaves no more residual than a point of its brightness would.
    """
    power, laplacian = spectral.abs2(otf), spectral.laplacian(guess)
    detail, nearby = spectral.times(1 - jnp.exp(-8 * laplacian), spectrum), jnp.exp(-laplacian)
    excess = spectral.ifft(detail, guess.shape)
    points = spectral.ifft(wiener.inverse(otf, WIENER_WEIGHTS[0], guess) * detail, guess.shape)
    sizes = spectral.fft(jnp.abs(points))
    of_one = spectral.fft(jnp.abs(residual(spectral.times(whitening, otf), power, WIENER_WEIGHTS[0], guess)))
    bound, of_points = (
        jnp.abs(spectral.ifft(x, guess.shape)) for x in (of_one * sizes, spectral.times(nearby, sizes))
    )
    contrast = jnp.abs(spectral.filtered(jnp.abs(excess), nearby)) + 3
    negative = spectral.ifft(otf * spectral.fft(jnp.maximum(-points, 0)), guess.shape)
    ratios = [4 * finest / (bound + 3), points / (of_points + 3)]
    return [_arcsinh(x) for x in (*ratios, negative / contrast, finest / contrast, excess / contrast)]


def features(
    f: Field, guess: Field, observed: Field, outlier: Field, otf: Spectrum, whitening: Symbol
) -> Float[Array, "features height width"]:
    """What is known of each pixel. `f` and `guess` are in units of the usual residual."""
    f, power = jnp.where(observed > 0, f, guess), spectral.abs2(otf)
    spectrum, laplacian = spectral.fft(guess), spectral.laplacian(f)
    sharpening = laplacian * jnp.sqrt(power + 1e-12) / wiener.normal(power, WIENER_WEIGHTS[1], f)
    residuals = [residual(spectral.times(whitening, spectrum), power, weight, f) for weight in WIENER_WEIGHTS]
    signed = [
        f - guess,
        *residuals,
        stencils.diffuse(jnp.full_like(f, 0.25), f),
        spectral.ifft(spectral.times(whitening * sharpening, spectrum), f.shape) / 10,
        (f - spectral.ifft(spectral.times(jnp.exp(-8 * laplacian), spectrum), f.shape)) / 4,
    ]
    # What was drawn on a picture has no noise.
    roughness = jnp.log(stencils.gradient_energy(f) + 0.01) / 4
    known = [roughness, 1 - observed, 2 * outlier, *_of_points(guess, spectrum, residuals[0], otf, whitening)]
    return jnp.stack([*(_arcsinh(x / 2) for x in signed), *known])


def conditions(otf: Spectrum, whitening: Symbol, like: Field) -> Float[Array, " conditions"]:
    """1, the share that each Wiener filter recovers, the kernel's own overlaps, and the whitening."""
    power = spectral.abs2(otf)
    shares = [spectral.mean(power / wiener.normal(power, w, like), like.shape) for w in WIENER_WEIGHTS]
    overlap = spectral.ifft(power, like.shape)
    alike = [2 * overlap[lag] / overlap[0, 0] - 1 for lag in ((0, 1), (1, 0), (1, 1), (1, -1))]
    logs = [jnp.log(x + 0.01) / 2 + 0.6 for x in (*shares, overlap[0, 0])]
    return jnp.stack(
        [jnp.ones((), like.dtype), *logs, *alike, 2 * spectral.mean(jnp.log(whitening), like.shape)]
    )
