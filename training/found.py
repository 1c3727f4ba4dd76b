"""Shaken photographs, each with a kernel that is as wrong as one found from the picture."""

import numpy as np
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._estimate.blind import scales
from nlrd_jax._estimate.kernel_error import FOUND
from training import shakes
from training.captures import Capture
from training.correlation import filtered, gaussian_response
from training.degradations import log_uniform, turned_gray


def warped(kernel, change):
    """The path that another part of the frame took."""
    kernel = np.pad(kernel, max(kernel.shape) // 4)
    matrix, centre = np.eye(2) + change, np.array(kernel.shape) // 2
    return kernels.normalised(ndimage.affine_transform(kernel, matrix, centre - matrix @ centre, order=1))


def as_found(kernel, rng):
    """A search misjudges where the hand lingered, takes in the scene's softness, and errs in faint parts."""
    kernel, error = np.pad(kernel, 3), rng.choice([0.3, 1, 1]) * rng.uniform()
    fine, coarse = (ndimage.gaussian_filter(rng.normal(size=kernel.shape), x) for x in (0.6, 2.5))
    kernel = kernel * np.exp(error * (0.3 * fine / fine.std() + 0.4 * coarse / coarse.std()))
    kernel = ndimage.gaussian_filter(kernel, error * rng.uniform(0, 1.1))
    haze = ndimage.gaussian_filter(kernel, rng.uniform(1.5, 4)) * (fine > 0)
    kernel = kernel + error * rng.choice([0, 0.5]) * rng.uniform() * haze
    kernel = (kernel - (0.005 + 0.1 * error * rng.uniform()) * kernel.max()).clip(0)
    # It is not centred again, since a model that must guess at a shift learns to blur.
    return kernels.trimmed(kernels.normalised(kernel))


def found_shake(picture, rng):
    """A capture, and the error that a search would state for its kernel. Highlights are rare."""
    gray = turned_gray(picture, rng)
    gray = (gray.mean() + log_uniform(rng, 0.7, 1.5) * (gray - gray.mean())).clip(0, 255) / 255
    how = shakes.style(rng)
    how = how._replace(lamps=how.lamps / 8, glow=min(how.glow, 12), has_signs=False, turning=0)
    # The tone curve is often undone first.
    how = how._replace(power=1.0) if rng.uniform() < 0.4 else how
    kernel = scales.centred(
        shakes.uneven_shake(rng)(2)
        if rng.uniform() < 0.7
        else kernels.motion(rng.uniform(8, 50), rng.uniform(0, 180))
    )
    kernel = scales.centred(kernels.narrowed(kernel, log_uniform(rng, 0.33, 1)).clip(0))
    turning = rng.choice([0, 0.08, 0.2]) * rng.uniform()
    acting = warped(kernel, turning * (rng.normal(size=(2, 2)) / 2 + rng.normal() * np.eye(2)))
    noise = log_uniform(rng, 0.5, 5)
    observed, clean = shakes.photograph(gray, acting, how._replace(turning=turning), noise, rng)
    softness = gaussian_response(rng.choice([0, rng.uniform(0, 0.6)]), gray.shape)
    observed, clean, stated = (
        filtered(observed, softness),
        filtered(clean, softness),
        as_found(kernel, rng),
    )
    curve, nothing = nlrd.Noise(noise * rng.lognormal(-0.1, 0.25)), np.zeros((1, *gray.shape))
    return Capture(observed[None], clean[None], stated, nothing, nothing, curve, True), stated_error(
        observed, rng
    )


def stated_error(observed, rng):
    """The error of a blur that was found, in gray levels. The whole picture has more contrast than a crop."""
    contrast = np.ptp(np.quantile(observed, [0.1, 0.9])) + 60 * rng.uniform()
    return FOUND * log_uniform(rng, 1, rng.choice([1.2, 2.2])) * contrast
