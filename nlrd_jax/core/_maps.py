"""Parameters that have a value at each pixel."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from nlrd_jax._numerics.arrays import Values, namespace
from nlrd_jax._numerics.pytrees import is_array, unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray, Shape
from nlrd_jax.core.model import Model, is_built_in
from nlrd_jax.physics._operator import Operator


def _arrays(model: Model) -> dict[str, Shape]:
    """The shape in one step of each parameter that was declared as a number, and holds more than one."""
    values = {name: x for name in model.per_pixel if is_array(x := getattr(model, name))}
    shapes = {name: np.shape(x)[name in model.traits.per_step :] for name, x in values.items()}
    return {name: shape for name, shape in shapes.items() if np.prod(shape) != 1}


def _expected(name: str, operator: Operator, shape: Shape) -> Shape:
    """λ weighs the residual, which lies on the data's grid."""
    return shape if name == "lam" else operator.image_shape(shape)


def _complaints(model: Model, operator: Operator, shape: Shape) -> dict[str, str]:
    complaints = {}
    for name, own in _arrays(model).items():
        expected, rows = _expected(name, operator, shape), " for each step" * (name in model.traits.per_step)
        if own != expected or not model.per_pixel[name]:
            or_map = f", or a map of shape {expected}" * model.per_pixel[name]
            complaints[name] = (
                f"{name} has shape {np.shape(getattr(model, name))}; give one number{or_map}{rows}"
            )
    return complaints


def maps_of(model: Model, operator: Operator, shape: Shape) -> tuple[str, ...]:
    """The parameters that are maps for data of this spatial shape. Other shapes are refused.

    A user's class may have a use for any other array in its own parameters.
    """
    complaints = _complaints(model, operator, shape)
    for name, complaint in complaints.items():
        if name in Model.ranges or is_built_in(type(model)):
            raise ValueError(complaint)
    return tuple(name for name in _arrays(model) if name not in complaints)


@contextlib.contextmanager
def naming_misfits(model: Model, operator: Operator, shape: Shape) -> Iterator[None]:
    """Put an error of broadcasting down to a parameter that is neither a number nor a map."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if "broadcast" in str(error) and (complaints := _complaints(model, operator, shape)):
            raise ValueError(next(iter(complaints.values()))) from error
        raise


def taken(x: Values, places: Sequence[AnyArray], scale: int = 1) -> Values:
    """A map at these coordinates of the data, along its last axes. Beyond its borders it stays as at them."""
    for axis, place in enumerate(places, -len(places)):
        place = (scale * place[:, None] + np.arange(scale)[None]).ravel().clip(0, x.shape[axis] - 1)
        x = namespace(x, place).take(x, place, axis)
    return x


def placed(model: Model, names: Sequence[str], places: Sequence[AnyArray], scale: int) -> Model:
    """The model for a grid whose pixels have these coordinates in the scene."""
    maps = {name: taken(getattr(model, name), places, 1 if name == "lam" else scale) for name in names}
    return unchecked_copy(model, **maps)


def averaged(model: Model, names: Sequence[str], ndim: int) -> Model:
    """The model with the mean of each map."""
    axes = tuple(range(-ndim, 0))
    return unchecked_copy(model, **{name: getattr(model, name).mean(axes) for name in names})
