"""The base class of every model, and the declaration of parameters."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nlrd_jax._numerics import pytrees, spectral, stencils
from nlrd_jax._numerics.compiling import WIDE_VECTORS, Options, is_concrete
from nlrd_jax.core import _schemes, _trees
from nlrd_jax.core.state import Diffusion, Problem, State

# A float, an array or a tracer, depending on where the model is; or a pytree of those.
Parameter: TypeAlias = Any


class Range(NamedTuple):
    """The values that a parameter may take, and the size of a unit step when it is learned."""

    low: float
    high: float
    scale: float


class Traits(NamedTuple):
    """Facts about a model that the solver and the tiles must allow for.

    Attributes:
        per_step: The parameters that have a row for each step.
        fill_iterations: How many iterations the first guess at unobserved pixels takes.
        expects_unit_gain: Whether it was trained on blurs alone, so that any other operator is first scaled
            to their norm.
        follows_noise: Whether its diffusion allows for the noise at each pixel and frequency, so that the
            data term must not do so again.
        cell: The least shift of a plane that its result follows.
        reach: How many pixels away it still feels a border of a plane, if that is known.
        bulk: Its memory, as a multiple of the usual.
        compiler_options: Those with which it runs fastest.
        is_differential: Whether it is made of derivatives, and so takes a grid spacing and complex images.
    """

    per_step: tuple[str, ...] = ()
    fill_iterations: int = 10
    expects_unit_gain: bool = False
    follows_noise: bool = False
    cell: int = 1
    reach: int | None = None
    bulk: float = 1.0
    compiler_options: Options = WIDE_VECTORS
    is_differential: bool = True


# Every subclass of `Model`, by its module and its name, so that its files can be loaded.
DEFINED: dict[tuple[str, str], type["Model"]] = {}


def parameter(
    default: object = dataclasses.MISSING,
    *,
    low: float = 0.0,
    high: float = math.inf,
    scale: float = 1.0,
    per_step: bool | None = None,
    per_pixel: bool | None = None,
) -> Parameter:
    """Declare a model's field as a pytree leaf that `fit` can learn, between `low` and `high`.

    It may hold a pytree, such as a network, whose floats are then all learned; give that `low=-inf`. With
    `per_pixel`, it is a number or a map of the image's shape, which is cut into tiles and extended beyond
    open borders as the image is. That is the default if `default` is a number.

    With `per_step`, its first axis has a row for each step, which `Model.at` picks. That is the default
    only in subclasses of the learned models.
    """
    if per_pixel is None and isinstance(default, int | float):
        per_pixel = True
    metadata = {"range": Range(low, high, scale), "per_step": per_step, "per_pixel": per_pixel}
    return dataclasses.field(default=default, metadata=metadata)


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("nlrd_jax.")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} is {value!r}; give a whole number of at least {minimum}")


@dataclass_transform(kw_only_default=True, frozen_default=True)
class _Declared:
    """Turns each subclass into a frozen dataclass and a pytree whose leaves are its parameters."""

    classes: ClassVar[dict[str, type]] = {}
    ranges: ClassVar[dict[str, Range]]
    settings: ClassVar[tuple[str, ...]]
    per_pixel: ClassVar[dict[str, bool]]
    _per_step: ClassVar[tuple[str, ...]]
    _per_step_by_default: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, kw_only=True, repr=False)(cls))  # type: ignore[arg-type]
        cls.ranges = {f.name: f.metadata["range"] for f in fields if "range" in f.metadata}
        cls.settings = tuple(f.name for f in fields if "range" not in f.metadata)
        cls.per_pixel = {f.name: x for f in fields if (x := f.metadata.get("per_pixel")) is not None}
        declared = {f.name: f.metadata["per_step"] for f in fields if "range" in f.metadata}
        cls._per_step = tuple(
            name for name, own in declared.items() if (cls._per_step_by_default if own is None else own)
        )
        DEFINED[cls.__module__, cls.__name__] = cls  # type: ignore[assignment]
        # A user's class of the same name must not take over the files of a built-in model.
        if not is_built_in(_Declared.classes.get(cls.__name__, object)):
            _Declared.classes[cls.__name__] = cls
        pytrees.register(cls, tuple(cls.ranges), cls.settings)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            return value.whole() if isinstance(value, _trees.Partitioned) else value

    def __repr__(self) -> str:
        shown = (f.name for f in dataclasses.fields(self) if f.repr)  # type: ignore[arg-type]
        text = ", ".join(
            f"{name}={(_trees.described if name in self.ranges else repr)(getattr(self, name))}"
            for name in shown
        )
        return f"{type(self).__qualname__}({text})"


class Model(_Declared):
    """An equation `u_t = D(u) - K'(λ (K u - f)) + source`. Subclass it to define one.

    Fields made by `parameter` are pytree leaves; the others are static. Most equations need only
    `diffusivity`; override `diffusion` when the term is not `div(c ∇u)`. A system names its other unknowns
    in `extra_fields`, and gives their equations in `field_terms`.

    Attributes:
        lam: The weight λ of the reaction term. A map of it has the data's shape.
        tau: The time step.
        steps: How many steps to take when `solve` is not told.
        tol: The stopping tolerance that goes with `steps`, if any.
        scheme: "explicit", "semi-implicit", "stabilised", "implicit", "multiplicative" or "fed".
        cycle: The number of inner steps in one step of the "fed" scheme.
        reference_noise: If set, `lam` holds at this noise level and falls with the noise's square.
        keeps_levels: Whether `restore` leaves data that is on the 0-255 scale as it is, as `fit` did.
        provenance: How the model was trained, as JSON.

    Example:
        >>> import nlrd_jax as nlrd
        >>> class Charbonnier(nlrd.Model):
        ...     k: float = nlrd.parameter(0.1)
        ...     def diffusivity(self, problem, state):
        ...         return (1 + self.k * nlrd.operators.gradient_energy(state.u)) ** -0.5
        >>> nlrd.solve(Charbonnier(), np.eye(8), None, steps=3).u.shape
        (8, 8)
    """

    lam: Parameter = parameter(15.0)
    tau: Parameter = parameter(0.5)
    steps: int = 30
    tol: float | None = None
    scheme: str = "stabilised"
    cycle: int = 8
    reference_noise: float | None = None
    keeps_levels: bool = dataclasses.field(default=False, repr=False)
    provenance: str = dataclasses.field(default="", repr=False)

    # What `fit` learns unless told; None is every parameter.
    learned: ClassVar[tuple[str, ...] | None] = None
    dimensions: ClassVar[tuple[int, ...]] = (1, 2, 3)
    extra_fields: ClassVar[tuple[str, ...]] = ()

    @property
    def traits(self) -> Traits:
        """What the solver and the tiles must allow for. A subclass may `_replace` some."""
        return Traits(self._per_step)

    def __post_init__(self) -> None:
        for name, (low, high, _) in self.ranges.items():
            object.__setattr__(self, name, value := _trees.as_parameter(getattr(self, name)))
            for leaf in filter(is_concrete, jax.tree.leaves(value)):
                if not np.all(np.isfinite(x := np.asarray(leaf, float)) & (low <= x) & (x <= high)):
                    shown = f"is {x}" if leaf is value and x.ndim == 0 else "is out of range"
                    wider = "" if leaf is value else ", or declare it with parameter(low=-inf)"
                    raise ValueError(f"{name} {shown}; give a finite value from {low:g} to {high:g}{wider}")
            if name in self.per_pixel and is_built_in(type(self)) and not pytrees.is_array(value):
                raise ValueError(
                    f"{name} is a {type(getattr(self, name)).__name__}; give a number or an array"
                )
        if is_concrete(self.tau) and np.any(np.asarray(self.tau) == 0):
            raise ValueError("tau is 0; give a positive time step")
        if self.scheme not in _schemes.NAMES:
            raise ValueError(f"unknown scheme {self.scheme!r}; choose from {', '.join(_schemes.NAMES)}")
        check_count("steps", self.steps, 0)
        check_count("cycle", self.cycle)

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var,arg-type]

    def clipped(self) -> Self:
        """The model with each parameter moved into its range, for after an update in your own loop."""

        def clip(path: tuple[jax.tree_util.GetAttrKey], leaf: Array) -> Array:
            low, high, _ = self.ranges[path[0].name]
            return jnp.clip(leaf, 1e-6 if path[0].name == "tau" else low, high)

        return jax.tree_util.tree_map_with_path(clip, self)

    def at(self, index: Array) -> Self:
        """The model with the parameters of one step. Later steps repeat the last row."""

        def pick(path: tuple[jax.tree_util.GetAttrKey], leaf: Array) -> Array:
            if path[0].name not in self._per_step:
                return leaf
            return jnp.asarray(leaf)[jnp.minimum(index, len(leaf) - 1)]

        return jax.tree_util.tree_map_with_path(pick, self)

    def start(self, problem: Problem) -> State:
        """The state before the first step: `u = v = f`."""
        return State(problem.f, problem.f, problem.f_hat, jnp.zeros((), jnp.int32))

    def diffusivity(self, problem: Problem, state: State) -> Array:
        """The coefficient `c` of `div(c ∇u)`, from 0 to 1. Scale `lam` and `tau` rather than exceed 1.

        A single number may have any size. Give `problem.spacing` to the functions of `nlrd.operators`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define diffusivity or diffusion")

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        """The terms of the next step."""
        c, spacing = self.diffusivity(problem, state), problem.spacing
        stiffness = spectral.laplacian(state.u, spacing)
        stiffness = stiffness if jnp.ndim(c) else c * stiffness
        return Diffusion(
            lambda x: stencils.diffuse(c, x, spacing), stiffness, self.weight(problem), self.tau, c
        )

    def source(self, problem: Problem, state: State) -> Array | None:
        """What is added to `u_t`, if anything. Every scheme takes it explicitly."""
        return None

    def field_terms(self, problem: Problem, state: State) -> Mapping[str, tuple[ArrayLike, ArrayLike]]:
        """The `(a, s)` of `w_t = div(a ∇w) + s`, as numbers or maps, for each `w` in `extra_fields`."""
        if self.extra_fields:
            raise NotImplementedError(
                f"{type(self).__name__} has extra_fields, so it must define field_terms"
            )
        return {}

    def finish(self, problem: Problem, state: State) -> State:
        """A last word on each step, for splitting methods."""
        return state

    def weight(self, problem: Problem) -> Array:
        """λ at this problem's noise level."""
        if self.reference_noise is None:
            return self.lam
        return self.lam * (self.reference_noise / problem.noise) ** 2

    def time_step_limit(self, problem: Problem, state: State) -> Array:
        """The `tau` beyond which `solve` reports the run as unstable."""
        return _schemes.limit_of(self.scheme, self.cycle, self.diffusion(problem, state), problem)
