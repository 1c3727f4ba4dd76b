"""The data that `step` reads and writes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
from jax import Array

from nlrd_jax._numerics import spectral
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._data import LeastSquares
from nlrd_jax.physics._operator import Operator

# A pytree that only its model understands.
Memory: TypeAlias = Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Channels:
    """Where the channels lie in `u`, if a problem is a stack of one for each."""

    axis: int | None = None

    @property
    def state_axes(self) -> "State":
        """The axis of the channels in each field of a state."""
        return State(self.axis, self.axis, 0, None, 0, 0, 0, self.axis)  # type: ignore[arg-type]

    def map(
        self, function: Callable[["Problem", "State"], "State"], problem: "Problem", state: "State"
    ) -> "State":
        """Apply a function of one channel to all of them."""
        if self.axis is None:
            return function(problem, state)
        mapped = jax.vmap(function, (0, self.state_axes), self.state_axes)
        return mapped(problem._replace(channels=Channels()), state)


class Problem(NamedTuple):
    """The observation. It holds nothing of the model, so parameters may change from step to step.

    Attributes:
        f: The observed image, with a first guess in place of unobserved pixels. If the data is not on the
            grid of `u`, it is a smooth estimate of `u`.
        f_hat: Its spectrum.
        otf: The kernel's spectrum, or None if the operator is no convolution.
        peak: The paper's `M`, the largest magnitude in `f`.
        noise: The standard deviation of the noise, or of white noise that would harm the result as much.
        mask: 1 where observed and 0 elsewhere, or None if every pixel is observed.
        floor: The least that `K u` can be: a clipped pixel's value, and minus infinity elsewhere.
        local_noise: The standard deviation at each pixel, if it varies. `noise` is then a typical one.
        noise_colour: An older name of `noise_spectrum`.
        guide: The restored luminance, for a chroma plane.
        general: The operator, if it is no convolution.
        measured: Its data. `mask`, `floor`, `local_noise` and `weights` then have this shape.
        weights: How much each pixel counts in the data term, if that varies.
        channels: Their place in `u`, if the operator acts on each in its own way.
        noise_power: The noise's power at each frequency of `u`, over `noise²`, or None if it is white.
        whitening: How much each frequency counts in the data term, if that varies.
        given_weights: The caller's factor on each pixel's weight. A step takes it implicitly.
        spacing: The distance between pixels along each axis, or None for 1.
    """

    f: Array
    f_hat: Array
    otf: Array | None
    peak: Array
    noise: Array
    mask: Array | None
    floor: Array | None = None
    local_noise: Array | None = None
    noise_colour: Array | None = None
    guide: Array | None = None
    general: Operator | None = None
    measured: Array | None = None
    weights: Array | None = None
    channels: Channels = Channels()
    noise_power: Array | None = None
    whitening: Array | None = None
    given_weights: Array | None = None
    spacing: Array | None = None

    @property
    def noise_spectrum(self) -> Array | None:
        """A summary of `noise_power`, all 0 for white noise and an exact kernel.

        They are half the logarithm of the power at low frequencies, a quarter of that at high ones, and the
        share of the noise that is really the kernel's error.
        """
        return self.noise_colour

    @property
    def operator(self) -> Operator:
        """`K`, with `forward`, `adjoint` and a bound `power` on `K'K`."""
        return self.general or Convolution.of_spectrum(self.otf, self.f.shape)  # type: ignore[arg-type]

    @property
    def data(self) -> LeastSquares:
        """The data term, which turns `K u` into a `residual`."""
        f = self.f if self.measured is None else self.measured
        weights, given = self.weights, self.given_weights
        if given is not None:
            weights = given if weights is None else given * weights
        return LeastSquares(f, self.f_hat, self.mask, self.floor, weights)

    def linearised(self, u_hat: Array) -> "Problem":
        """The problem whose `operator` is the derivative at this image, if it is not linear."""
        return self if self.general is None else self._replace(general=self.general.linearised(u_hat))

    @property
    def observed(self) -> Array | None:
        """1 at the pixels of `u` that were seen and 0 elsewhere, or None if all are alike."""
        return None if self.mask is None else self.operator.on_image(self.mask)

    def wiener(self, weight: Array) -> Array:
        """The spectrum of a linear restoration, with this weight on the gradient."""
        return self.operator.wiener(self.data.f, self.f_hat, weight, 1.0 if self.mask is None else self.mask)

    def residual(self, u_hat: Array) -> Array:
        """`f - K u` on the observed pixels and any shortfall on the clipped, from the spectrum of `u`."""
        return self._replace(weights=None, given_weights=None).data.residual(self.operator.predicted(u_hat))

    def reaction(self, u_hat: Array) -> Array:
        """The spectrum of `K'(f - K u)`, with each pixel's weight."""
        return self.data.reaction(self.operator.linearised(u_hat), u_hat)


class State(NamedTuple):
    """The fields after some steps.

    Attributes:
        u: The restored image. To change it, use `with_u`, which keeps `u_hat` in agreement.
        v: The paper's second field. Models that have none leave it at `f`.
        u_hat: The spectrum of `u`.
        steps: The number of steps taken.
        memory: Whatever else a model carries between steps.
        anchor: The spectrum that momentum extrapolates from, for models that use it.
        filled: `f` with the current guess at its unobserved pixels, for models that use `refills`.
        fields: The model's `extra_fields` by name, if it has any.
    """

    u: Array
    v: Array
    u_hat: Array
    steps: Array
    memory: Memory = None
    anchor: Array | None = None
    filled: Array | None = None
    fields: dict[str, Array] | None = None

    def with_u(self, u: Array) -> "State":
        """This state with another image."""
        return self._replace(u=u, u_hat=spectral.fft(u))


class Diffusion(NamedTuple):
    """A model's terms for one step of `u_t = D u - λ K'(K u - f)`, with its coefficients frozen.

    Attributes:
        apply: The linear operator `D`.
        stiffness: A symbol that bounds `-D` from above; `max c · L` for `div(c ∇u)`.
        lam: The weight of the reaction term: a number, or a map on the data's grid.
        tau: The time step: a number, or a map.
        c: The diffusivity, for inspection.
        damping: The share of `stiffness` that the stabilised scheme takes implicitly. From 1/2 up,
            every `tau` is stable.
        momentum: How far to extrapolate along the last move. Needs `State.anchor`.
        v: The second field after this step, if it changes.
        memory: The model's memory after this step, if it changes.
        refills: Iterations, of two FFTs each, with which the stabilised scheme updates unobserved pixels
            within the step. With none they lag a step behind, which matters when steps are few.
            Needs `State.filled`.
        growth: The logarithm of what the reaction multiplies the light by, if the model works that out. The
            multiplicative scheme applies it, and then takes `cycle` explicit steps of the diffusion.
        darkest: The level from which that light is counted.
        whitening: A symbol that multiplies the reaction, in place of the problem's.
        source: What is added to `u_t`. `step` puts the model's `source` here.
    """

    apply: Callable[[Array], Array]
    stiffness: Array
    lam: Array | float
    tau: Array | float
    c: Array | None = None
    damping: Array | float = 1.0
    momentum: Array | float | None = None
    v: Array | None = None
    memory: Memory = None
    refills: int = 0
    growth: Array | None = None
    darkest: Array | float = 0.0
    whitening: Array | None = None
    source: Array | None = None
