"""The loss of one example."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nlrd_jax import metrics
from nlrd_jax._apply.observation import to_bands
from nlrd_jax._apply.selection import PlaneModels
from nlrd_jax._apply.solving import solve_planes
from nlrd_jax._numerics import fill, spectral, wiener
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Data, Field, Scalar, Spectrum
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core.solution import Status
from nlrd_jax.learning import _sure
from nlrd_jax.learning._examples import Example
from nlrd_jax.physics._borders import cropped, padded

Loss = Callable[[Array, Array], Array]
NAMES = ("mse", "log-mse", "ssim", "sure")
NO_TRUTH = "a pair has no clean image; give it one, or train without by Shots or loss='sure'"


def _displaced(image: Field, shift: Array) -> Spectrum:
    """The spectrum of the image, moved by a fraction of a pixel."""
    pairs = zip(spectral.frequencies(image.shape), shift, strict=True)
    phase = sum(omega.astype(image.dtype) * distance for omega, distance in pairs)
    return spectral.fft(image) * jax.lax.complex(jnp.cos(phase), -jnp.sin(phase))


def _weight(plane: Measurement) -> Scalar:
    """That of the Wiener filter which divides what a shot shows from what its blur hides."""
    return wiener.usual_weight(plane.noise / 2)


def _deblurred(plane: Measurement, error: Data) -> Data:
    """An error of `K u` under a regularised inverse of `K`, without which amplified noise would not count."""
    f, weight = jnp.asarray(plane.f), _weight(plane)
    if (power := plane.operator.on_grid(f).data_power) is None:
        return error
    # With the last factor, the filter is 1 if there is no blur.
    gain = jnp.sqrt(power) / wiener.normal(power, weight, f) * (1 + weight * spectral.laplacian(f))
    return cropped(spectral.filtered(padded(error, f.shape), gain), error.shape)


def _drift(example: Example, change: Array) -> Scalar:
    """The mean square of a change to the planes, at the frequencies that the blur hides from other shots."""
    plane, scored = example.observation.planes[0], jnp.asarray(example.scored)
    operator = plane.operator.on_grid(jnp.asarray(plane.f))
    hidden = 1 - operator.typical / wiener.normal(operator.typical, _weight(plane), change[0])
    squares = jnp.stack([spectral.filtered(x, hidden) for x in change]) ** 2
    size = jnp.sum(
        cropped(squares, operator.image_shape(scored.shape[1:])).mean(tuple(range(1, squares.ndim)))
    )
    return size * jnp.mean(jnp.asarray(example.weights) ** 2)


def _compared(example: Example, planes: Array) -> Array:
    """What stands beside the target in the loss. It equals the target where that is not scored."""
    seen, clean = example.observation, jnp.asarray(example.clean)
    gray = to_bands(planes, seen.units, seen.highlights, seen.points)
    gray = jnp.maximum(gray, along_bands(example.floor, gray))
    if example.shift is None:
        return jnp.where(example.scored, cropped(gray, clean.shape[1:]) * example.weights, clean)
    # The result is moved to meet the other shot, so that the noise of that shot stays as it was.
    operator = seen.planes[0].operator.on_grid(jnp.asarray(seen.planes[0].f))
    shift = operator.scale * jnp.asarray(example.shift)
    return clean + _errors(example, [operator.forward(_displaced(band, shift)) for band in gray])


def _errors(example: Example, predicted: list[Data]) -> Array:
    """How each band differs from the other shot."""
    clean = jnp.asarray(example.clean)
    errors = jnp.where(
        example.scored, cropped(jnp.stack(predicted), clean.shape[1:]) * example.weights - clean, 0
    )
    return jnp.stack([_deblurred(example.observation.planes[0], error) for error in errors])


@jax.jit
def noise_of_target(example: Example) -> Scalar:
    """The part of the "mse" between shots that no model can lower: half their squared difference."""
    seen, shift = example.observation, jnp.asarray(example.shift)
    mask = jnp.asarray(1 if seen.planes[0].mask is None else seen.planes[0].mask, seen.planes[0].f.dtype)
    planes = [fill.interpolate(jnp.asarray(x.f), jnp.broadcast_to(mask, x.f.shape)) for x in seen.planes]
    moved = [spectral.ifft(_displaced(x, shift), x.shape) for x in seen.units.from_planes(jnp.stack(planes))]
    return jnp.mean(_errors(example, moved) ** 2) / example.coverage / 2


def _supervised(loss: str | Loss, example: Example, restored: Array, drift: Scalar | float) -> Scalar:
    clean = jnp.asarray(example.clean)
    if callable(loss):
        return drift + (loss(restored[0], clean[0]) if len(clean) == 1 else loss(restored, clean))
    if loss == "ssim":
        return (1 - jax.vmap(metrics.ssim)(restored, clean).mean()) / example.coverage
    error = metrics.mse(restored, clean) / example.coverage + drift
    return error if loss == "mse" else jnp.log(error + 1e-3)


def example_loss(
    loss: str | Loss, models: PlaneModels, example: Example, anchor: PlaneModels | None = None
) -> Scalar:
    """The loss on one example; NaN if a solve is unstable.

    Where a blur hides the scene from another shot, the result is held near that of the `anchor`.
    """
    if example.shift is not None and loss in ("ssim", "sure"):
        raise ValueError(f"the loss {loss!r} is biased by the noise of another shot; use 'mse' or 'log-mse'")
    seen, solutions = example.observation, solve_planes(models, example.observation)
    planes = jnp.stack([solution.u for solution in solutions])
    if loss == "sure":
        value = _sure.estimate(models, seen, planes, example.scored, example.white, example.seed)
    elif example.clean is None:
        raise ValueError(NO_TRUTH)
    elif anchor is None or example.is_partial is None:
        value = _supervised(loss, example, _compared(example, planes), 0.0)
    else:
        change = planes - jnp.stack([solution.u for solution in solve_planes(anchor, seen)])
        value = _supervised(loss, example, _compared(example, planes), _drift(example, change))
    if jnp.ndim(value) != 0:
        raise ValueError(f"the loss has shape {jnp.shape(value)}; reduce it to one number")
    unstable = jnp.stack([solution.status == int(Status.UNSTABLE) for solution in solutions]).any()
    return jnp.where(unstable, jnp.nan, value)
