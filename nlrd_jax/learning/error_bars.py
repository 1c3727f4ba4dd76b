"""Standard errors of a few learned parameters, from the sandwich estimator."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlrd_jax._apply.api import apply
from nlrd_jax._estimate.registration import smoothed
from nlrd_jax._numerics.gaps import without_gaps
from nlrd_jax._numerics.shapes import Bands
from nlrd_jax.core.model import Model
from nlrd_jax.degradation import degrade
from nlrd_jax.learning._constraints import constrain, unconstrain
from nlrd_jax.learning._draws import Draw
from nlrd_jax.learning._examples import Example, Source
from nlrd_jax.learning._holding import middle
from nlrd_jax.learning._objective import Objective

# The errors come from this many sets of fresh noise, on the middle of up to 4 observations.
_REPLICATES, _OBSERVATIONS = 32, 4
_SIDE = {1: 2**15, 2: 192, 3: 32}
# In the free parameters: the step of the finite differences, and a value that stands for a bound.
_STEP, _FAR = 0.02, 12.0


@dataclasses.dataclass(frozen=True)
class ParameterErrors:
    """How far learned parameters would move if the same scenes were shot again. Printing it gives a table.

    The covariance is `H⁻¹ V H⁻¹` (White 1980). `H` is the Hessian of the loss, and `V` the covariance of its
    gradient under fresh noise with the spectrum of the data's. It leaves out the choice of scenes, and holds
    only once training has converged.

    Attributes:
        values: Each parameter's value.
        standard_errors: Each one's. It is NaN at a bound, and infinite if the loss has no minimum there.
        correlation: Between the parameters, in the order of `values`.
        at_bound: The bound of each parameter that the loss pushes against one. The other errors take these
            parameters as fixed.
    """

    values: dict[str, float]
    standard_errors: dict[str, float]
    correlation: np.ndarray
    at_bound: dict[str, float]

    def __str__(self) -> str:
        lines, names = [], [name for name, x in self.standard_errors.items() if np.isfinite(x)]
        for name, value in self.values.items():
            if name in self.at_bound:
                place = "at" if abs(value - self.at_bound[name]) < _STEP else "still moving towards"
                lines.append(f"{name} {value:.4g}, {place} its bound of {self.at_bound[name]:g}")
            elif name in names:
                lines.append(f"{name} {value:.4g} ± {self.standard_errors[name]:.2g}")
            else:
                lines.append(
                    f"{name} {value:.4g}, with no error bar: the loss has no minimum here; train for longer"
                )
        order = list(self.values)
        pairs = [
            f"{a} and {b} {self.correlation[order.index(a), order.index(b)]:+.2f}"
            for a, b in itertools.combinations(names, 2)
        ]
        return "\n".join(lines + [f"correlations: {', '.join(pairs)}"] * bool(pairs))


def _noise_like(residual: Bands, signal: Bands, rng: np.random.Generator) -> Bands:
    """Gaussian noise with the spectrum of a sample, and a variance that rises with the signal as its does."""
    bands = []
    for sample, level in zip(residual, signal, strict=True):
        seen = np.isfinite(sample)
        columns = np.stack([np.ones(level.shape), level - level.mean()], -1)
        variance = columns @ np.linalg.lstsq(columns[seen], sample[seen] ** 2)[0]
        size = np.sqrt(np.maximum(variance, variance.mean() / 100 + 1e-300))
        power = np.fft.fftshift(np.abs(np.fft.fftn(np.nan_to_num(sample / size))) ** 2) / max(seen.sum(), 1)
        amplitude = np.sqrt(np.fft.ifftshift(smoothed(power, 4)))
        bands.append(size * np.fft.ifftn(amplitude * np.fft.fftn(rng.standard_normal(level.shape))).real)
    return np.stack(bands)


def _resampler(source: Source, draw: Draw, model: Model) -> Callable[[np.random.Generator], list[Example]]:
    """What makes a draw's examples again with fresh noise."""
    sides, link = draw.sides, draw.link
    window, capture = draw.window or tuple(slice(0, n) for n in sides.shape), source.measure(draw).capture
    observed = sides.read(window)
    if link.frames is None and sides.target is not None:
        scene = np.stack(list(map(without_gaps, link.truth(sides, draw.window))))
    else:
        scene = np.asarray(apply(model, observed, capture, channel_axis=0), float)
    boundary = "open" if draw.window or link.frames else source.data.boundary
    signal = degrade(scene, capture.operator, noise=0, boundary=boundary, channel_axis=0)
    if link.frames:
        residual = (observed - link.other_shot(sides, window)[0]) / np.sqrt(2)
    elif sides.target is None:
        level = np.sqrt([noise.variance(band) for noise, band in zip(capture.noise, signal, strict=True)])
        residual = level * np.random.default_rng(0).standard_normal(signal.shape)
    else:
        residual = observed - signal

    def examples(rng: np.random.Generator) -> list[Example]:
        first, second = (signal + _noise_like(residual, signal, rng) + 0 * observed for _ in range(2))
        if link.frames:
            shots = (first, second), (second, first)
            return [
                x for a, b in shots for x in source.examples_of(draw, a, b, np.zeros(first.ndim - 1), rng)
            ]
        return source.examples_of(draw, first, source.target(draw, capture, False)[0], None, rng)

    return examples


def _middle(draw: Draw) -> Draw:
    shape = draw.sides.shape
    if not draw.sides.operator.is_local or max(shape) <= _SIDE[len(shape)]:
        return draw
    return draw._replace(window=middle(shape, _SIDE[len(shape)]))


def _share_used(source: Source, draws: Sequence[Draw]) -> float:
    """The share of the training set's pixels that these draws hold, if its other items are like theirs."""
    used = sum(draw.sides.observed[0][draw.window or ()].size for draw in draws)
    pixels = {draw.index: draw.sides.observed[0].size for draw in draws}
    each = [size * max(len(source.data.links(index)) // 2, 1) for index, size in pixels.items()]
    return used / (float(np.mean(each)) * len(source.data))


class _Landscape(NamedTuple):
    """The loss as a function of the free parameters, in which its valleys are straighter."""

    objective: Objective
    names: Sequence[str]

    def at(self, free: np.ndarray, batch: Sequence[Example]) -> tuple[float, np.ndarray]:
        named = dict(zip(self.names, map(np.asarray, free.astype(np.float32)), strict=True))
        value, gradient = self.objective.value_and_gradient(dict(named), batch)
        return float(value), np.array([gradient[name] for name in self.names], float)

    def hessian(self, free: np.ndarray, which: np.ndarray, batch: Sequence[Example]) -> np.ndarray:
        """For some of the parameters, by central differences of the gradient."""
        moves = _STEP * np.eye(len(free))[which]
        rows = [
            (self.at(free + x, batch)[1] - self.at(free - x, batch)[1])[which] / (2 * _STEP) for x in moves
        ]
        return (np.array(rows) + np.transpose(rows)) / 2

    def is_held(self, free: np.ndarray, index: int, towards: float, batch: Sequence[Example]) -> bool:
        """Whether the loss at a bound, which lies in this direction, is as low as it is here."""
        at_bound = np.where(np.arange(len(free)) == index, towards * _FAR, free)
        loss = self.at(free, batch)[0]
        return self.at(at_bound, batch)[0] <= loss + 1e-5 * abs(loss)


def parameter_errors(
    objective: Objective, source: Source, model: Model, names: Sequence[str], seed: int
) -> ParameterErrors:
    """The errors of the scalar parameters of a model that was fitted to this source."""
    source, rng = dataclasses.replace(source, crop=None, hold_out=0.0), np.random.default_rng([seed, 2])
    taken = list(map(_middle, itertools.islice(source.whole([seed]), _OBSERVATIONS)))
    batch = [example for draw in taken for example in source.observed(draw, rng)]
    # Two shots are one draw, since they share their noise whichever of them is the target.
    draws = [x for x in taken if not x.link.frames or x.link.frames[0] < x.link.frames[1]]
    makers, landscape = [_resampler(source, draw, model) for draw in draws], _Landscape(objective, names)

    named = unconstrain(model, names)
    slopes = jax.jvp(lambda x: constrain(model, x), (named,), (jax.tree.map(jnp.ones_like, named),))[1]
    values, free = (
        {name: float(getattr(model, name)) for name in names},
        np.array([named[x] for x in names], float),
    )
    at_bound = {}
    for index, (name, value) in enumerate(values.items()):
        low, high, _ = model.ranges[name]
        bound = low if value - low < high - value else high
        towards = np.sign((bound - value) * getattr(slopes, name)) or np.sign(free[index])
        if np.isfinite(bound) and landscape.is_held(free, index, towards, batch):
            at_bound[name] = float(bound)

    is_free, covariance = (
        np.array([name not in at_bound for name in names]),
        np.full((len(names),) * 2, np.nan),
    )
    hessian = landscape.hessian(free, is_free, batch)
    if is_free.any() and np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0:
        gradients = [
            [landscape.at(free, make(rng))[1][is_free] for _ in range(_REPLICATES)] for make in makers
        ]
        scatter = sum(np.atleast_2d(np.cov(own, rowvar=False)) for own in gradients) / len(draws) ** 2
        response = np.diag(
            [float(getattr(slopes, name)) for name in names if name not in at_bound]
        ) @ np.linalg.inv(hessian)
        covariance[np.ix_(is_free, is_free)] = response @ scatter @ response.T * _share_used(source, draws)
    errors = np.sqrt(np.diag(covariance))
    stated = dict(zip(names, np.where(is_free & np.isnan(errors), np.inf, errors).tolist(), strict=True))
    return ParameterErrors(values, stated, covariance / (np.outer(errors, errors) + 1e-300), at_bound)
