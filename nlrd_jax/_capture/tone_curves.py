"""How a file's values stand for light."""

import dataclasses

import jax

from nlrd_jax._numerics.arrays import Values, namespace

NAMES = ("linear", "srgb")
# Where the straight foot of the sRGB curve ends, as a value and in linear intensity.
_FOOT, _DARK = 0.04045, 0.0031308


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ToneCurve:
    """A curve by its name, and the value that it maps to itself besides 0."""

    name: str = "linear"
    white: float = 255.0

    def __post_init__(self) -> None:
        if self.name not in NAMES:
            raise ValueError(f"unknown tone curve {self.name!r}; choose from {', '.join(NAMES)}")
        if not 0 < self.white < float("inf"):
            raise ValueError(f"the tone curve's white level is {self.white}; give a positive one")

    def decode(self, values: Values) -> Values:
        """The light that these values stand for."""
        if self.name == "linear":
            return values
        xp, x = namespace(values), values / self.white
        return self.white * xp.where(x <= _FOOT, x / 12.92, ((xp.maximum(x, _FOOT) + 0.055) / 1.055) ** 2.4)

    def encode(self, light: Values) -> Values:
        """The inverse of `decode`."""
        if self.name == "linear":
            return light
        xp, x = namespace(light), light / self.white
        return self.white * xp.where(x <= _DARK, x * 12.92, 1.055 * xp.maximum(x, _DARK) ** (1 / 2.4) - 0.055)


LINEAR = ToneCurve()
