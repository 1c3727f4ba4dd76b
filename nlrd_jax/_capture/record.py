"""`Capture`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from nlrd_jax import kernels
from nlrd_jax._capture import description
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyArray, AnyPerBand, Number
from nlrd_jax.physics._blurs import lies_within
from nlrd_jax.physics._borders import check_boundary, checked_spacing
from nlrd_jax.physics._convolution import Blur, Convolution, as_operator
from nlrd_jax.physics._noise import Noise, for_each_band
from nlrd_jax.physics._operator import Operator
from nlrd_jax.physics._per_channel import PerChannel
from nlrd_jax.physics._spectra import WHITE

# A blur is narrow if most of its light lies within this many pixels a side.
_NARROW = 7
_BY_BAND = ("floor", "proven_floor", "saturation", "levels", "planes")
_CHANGEABLE = (
    *("kernel", "kernel_error", "noise", "data_range", "floor", "saturation"),
    *("boundary", "channel_axis", "find_defects", "spacing"),
)


class Levels(NamedTuple):
    """How bright each band of the scene is.

    Attributes:
        low: The least value.
        typical: The value whose noise stands for the band's.
        ordinary: The greatest value that is no point source.
        high: The greatest value.
        unit: The typical noise when the scene was measured, as white noise that would harm as much. Bands
            are weighed to make it alike.
        background: The value of the quiet parts: the sky, or a stack's haze.
        dark: The value from which the models for point sources count intensity.
    """

    low: AnyPerBand
    typical: AnyPerBand
    ordinary: AnyPerBand
    high: AnyPerBand
    unit: AnyPerBand
    background: AnyPerBand
    dark: AnyPerBand


class Planes(NamedTuple):
    """The mixtures of the bands that are restored: luminance first, and then chroma.

    Attributes:
        rotation: The orthogonal matrix from bands to planes.
        noise: Each plane's noise, as a multiple of what it would be if the bands' noise were independent.
        spectrum: Likewise, the factor on each plane's spectrum, on a small grid.
        contrast: How far a plane's ordinary values spread, in the `unit` of the levels.
        guidance: How far the restored luminance may steer a plane, from 0 to 1.
    """

    rotation: Float[AnyArray, "bands bands"]
    noise: AnyPerBand
    spectrum: Float[AnyArray, "bands ..."]
    contrast: AnyPerBand
    guidance: AnyPerBand


class Character(NamedTuple):
    """Facts about a band and its plane that decide which programs run, and so are static.

    Attributes:
        narrow: Whether its blur lies within 7 pixels a side.
        sparse: Whether it is sparse on a dark background. In a plane, that means stars or beads.
        uncertain: Whether its blur is an estimated map, or a kernel that some of the picture contradicts.
        sharp: Whether a search found no blur, so that its pixels are left as they are.
        steered: Whether its plane has so little detail that the first may steer it.
        summarised: Whether its spectrum stands for an older file's summary, which only the presets read.
        subsampled: Whether the chroma was stored at half size, and is solved at that size.
    """

    narrow: bool = False
    sparse: bool = False
    uncertain: bool = False
    sharp: bool = False
    steered: bool = False
    summarised: bool = False
    subsampled: bool = False


def is_narrow(operator: Operator) -> bool:
    return operator.is_convolution and lies_within(
        np.asarray(operator.blurs[0]), (_NARROW,) * len(operator.extent)
    )


def checked_operator(kernel: Blur, ndim: int) -> Operator:
    """An operator whose kernels sum to 1, unless they are traced."""
    operator = as_operator(kernel, ndim)
    if not operator.is_linear or operator.is_complex or operator.has_complex_data:
        raise ValueError("a nonlinear or complex operator has units of its own; use solve, or your own loop")
    if not all(map(is_concrete, jax.tree.leaves(operator))):
        return operator
    # Kernels that sum to 1 already keep their last bits, so that a capture gives the same result again.
    if not all(
        math.isclose(np.sum(x), 1, rel_tol=1e-12) for x in (*jax.tree.leaves(operator), *operator.blurs)
    ):
        operator = operator.normalised()
    return (
        Convolution(kernels.trimmed(np.asarray(operator.blurs[0]))) if operator.is_convolution else operator
    )


def fixed_spacing(spacing: object, operator: Operator) -> tuple[float, ...] | None:
    steps = checked_spacing(spacing, len(operator.extent if operator.is_local else operator.shape))
    return None if steps is None else tuple(steps.tolist())


def check_data_range(data_range: Number | None) -> None:
    if data_range is not None and is_concrete(data_range) and not 0 < data_range < np.inf:
        raise ValueError(f"data_range is {data_range}; give the positive full scale, such as 255, or None")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Capture:
    """All that is known of how a scene was recorded. `estimate_capture` makes one.

    It is a pytree, so `apply` can be differentiated with respect to it. Values are in the image's units,
    after its tone curve is undone, and arrays have an entry for each channel.

    Attributes:
        operator: The blur, as a `physics.Operator`. See also `kernel`.
        kernel_error: The error of the blur, which acts as noise of this share of the picture's contrast.
        noise: A `Noise` for each channel.
        data_range: Full scale, or None if the span of the values is used.
        floor: The least that the result may be: 0 for light, and otherwise minus infinity.
        proven_floor: The same, where it was stated, or the values are counts or reach it. Models other than
            the steered ones keep only to this.
        saturation: The value at which a channel clips, or infinity.
        tone_curve: How the values stand for light.
        boundary: "open" or "periodic".
        channel_axis: The axis of the channels, if any.
        find_defects: Whether `restore` searches each picture for defects.
        spacing: The distance between pixels along each axis, for the models that are equations, or None.

    Example:
        >>> import nlrd_jax as nlrd
        >>> kernel = nlrd.kernels.disk(3)
        >>> capture = nlrd.estimate_capture(nlrd.degrade(nlrd.samples.load("coins"), kernel, noise=2), kernel)
        >>> round(capture.noise[0].read), capture.replace(noise=5).noise
        (2, (Noise(read=5.0, gain=0.0, offset=0.0),))
    """

    operator: Operator
    kernel_error: Number
    noise: tuple[Noise, ...]
    data_range: Number | None
    floor: AnyPerBand
    proven_floor: AnyPerBand
    saturation: AnyPerBand
    tone_curve: ToneCurve
    levels: Levels
    planes: Planes
    # The noise's spectrum before any outlier was left out. The search for them whitens by this one.
    residual_spectrum: AnyArray = dataclasses.field(default_factory=WHITE.copy)
    # The blur as it was given, if the scene contradicted it. Grids and tiles are laid out for that one.
    contradicted: Operator | None = None
    # A few pixels of the frame that a focus map was estimated from, by which another view is recognised.
    thumbnail: AnyArray | None = None
    characters: tuple[Character, ...] = dataclasses.field(metadata={"static": True})
    boundary: str = dataclasses.field(default="open", metadata={"static": True})
    channel_axis: int | None = dataclasses.field(default=None, metadata={"static": True})
    find_defects: bool = dataclasses.field(default=True, metadata={"static": True})
    spacing: tuple[float, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def kernel(self) -> AnyArray | Operator:
        """The blur as `restore` takes it: an array, if it is one convolution."""
        return self.operator.blurs[0] if self.operator.is_convolution else self.operator

    def __str__(self) -> str:
        is_plain = all(map(is_concrete, jax.tree.leaves(self))) and np.ndim(self.kernel_error) == 0
        return _in_words(self) if is_plain else repr(self)

    def replace(self, **changes: object) -> "Capture":
        """A copy with another `kernel`, or with other attributes. One `noise` may serve all channels."""
        if unknown := set(changes) - set(_CHANGEABLE):
            raise ValueError(
                f"cannot change a capture's {unknown.pop()}; choose from {', '.join(_CHANGEABLE)}"
            )
        count = len(self.noise)
        if "noise" in changes:
            changes["noise"] = for_each_band(changes["noise"], count, len(self.operator.extent))
        for name in {"floor", "saturation"} & set(changes):
            changes[name] = _per_band(name, changes[name], count)
        if {"kernel", "noise"} & set(changes):
            changes["characters"] = tuple(x._replace(sharp=False) for x in self.characters)
        if "spacing" in changes:
            changes["spacing"] = fixed_spacing(changes["spacing"], self.operator)
        if "floor" in changes:
            changes["proven_floor"] = changes["floor"]
        capture = dataclasses.replace(self, **{name: x for name, x in changes.items() if name != "kernel"})  # type: ignore[arg-type]
        capture = capture._with_kernel(changes["kernel"]) if "kernel" in changes else capture  # type: ignore[arg-type]
        check_boundary(capture.boundary)
        check_data_range(capture.data_range)
        if is_concrete(error := capture.kernel_error) and not (np.ndim(error) == 0 and 0 <= error < np.inf):
            raise ValueError(f"kernel_error is {error}; give a share of the contrast, such as 0.01, or 0")
        return dataclasses.replace(capture, kernel_error=1.0 * error)

    def _with_kernel(self, kernel: Blur) -> "Capture":
        operator, count = checked_operator(kernel, len(self.operator.extent)), len(self.noise)
        planes, characters = self.planes, self.characters
        if all(map(is_concrete, jax.tree.leaves(operator))):
            pairs = zip(characters, operator.channels(count), strict=True)
            characters = tuple(character._replace(narrow=is_narrow(own)) for character, own in pairs)
        if self.operator.mixes_channels and not operator.mixes_channels:
            luminance = jax.tree.map(lambda x: x[:1].repeat(count, 0), planes)
            planes = luminance._replace(rotation=np.eye(count), noise=np.ones(count))
            characters = tuple(character._replace(steered=False) for character in characters)
        return dataclasses.replace(
            self, operator=operator, contradicted=None, thumbnail=None, planes=planes, characters=characters
        )


def _in_words(capture: Capture) -> str:
    """One line for each matter."""
    levels, count, characters = capture.levels, len(capture.noise), capture.characters
    steered, clips = sum(x.steered for x in characters), np.isfinite(capture.saturation)
    span = f"from {description.listed(levels.low, 5)} to {description.listed(levels.high, 5)}"
    mixing = f"mixed, and luminance steers {steered} chroma planes" if steered else "mixed into planes"
    lines = {
        "Blur": description.blur(capture.operator, capture.contradicted),
        "Kernel's error": f"{capture.kernel_error:.2%} of the contrast" if capture.kernel_error else "none",
        "Noise": description.noise(capture.noise, levels.typical, capture.planes.spectrum[0]),
        "Values": span
        + ("" if capture.data_range is None else f", of a full scale of {capture.data_range:g}"),
        "Floor": f"no result is under {description.listed(capture.floor)}"
        if np.isfinite(capture.floor).any()
        else "none",
        "Clipping": f"at {description.listed(capture.saturation, 5)}" if clips.any() else "none",
        "Scene": "point sources on a dark background" * all(x.sparse for x in characters),
        "Tone curve": "none; the values are taken as linear intensity"
        if capture.tone_curve.name == "linear"
        else f"sRGB with white at {capture.tone_curve.white:g}; the figures here are in linear intensity",
        "Channels": (mixing if capture.operator.mixes_channels else "restored one by one") * (count > 1),
        "Borders": "open; the scene goes on beyond them" if capture.boundary == "open" else "periodic",
        "Spacing": " : ".join(f"{x:.3g}" for x in capture.spacing or ()),
        "Outliers": "sought in each picture" if capture.find_defects else "not sought",
    }
    title = "Capture of one channel" if count == 1 else f"Capture of {count} channels"
    return "\n".join([title, *(f"  {name + ':':16}{text}" for name, text in lines.items() if text)])


def _per_band(name: str, value: object, count: int) -> AnyPerBand:
    xp = namespace(value)
    values = xp.asarray(value, float)
    if values.shape not in ((), (count,)) or (is_concrete(values) and np.isnan(values).any()):
        raise ValueError(f"{name} is {value}; give one number, or one for each of the {count} channels")
    return xp.broadcast_to(values, (count,))


def of_band(capture: Capture, band: int) -> Capture:
    """The capture of one band, as if it had never been mixed with the others."""
    one, count = slice(band, band + 1), len(capture.noise)
    per_band = {name: getattr(capture, name) for name in _BY_BAND}
    per_band = jax.tree.map(lambda x: x[one], per_band)
    per_band["planes"] = per_band["planes"]._replace(rotation=np.eye(1))
    return dataclasses.replace(
        capture,
        operator=checked_operator(capture.operator.channels(count)[band], 0),
        contradicted=capture.contradicted and checked_operator(capture.contradicted.channels(count)[band], 0),
        noise=capture.noise[one],
        characters=(capture.characters[band]._replace(steered=False),),
        **per_band,
    )


def groups(capture: Capture, apart: bool = False) -> list[tuple[slice, Capture]]:
    """The bands that are restored together, each with their capture."""
    if capture.operator.mixes_channels and not (apart and len(capture.noise) > 1):
        return [(slice(None), capture)]
    return [(slice(band, band + 1), of_band(capture, band)) for band in range(len(capture.noise))]


def joined(captures: Sequence[Capture], given: Operator) -> Capture:
    """One capture from those of single bands. `given` is the operator of them all, before any narrowing."""
    fields = [{name: getattr(x, name) for name in _BY_BAND} for x in captures]
    per_band = jax.tree.map(lambda *parts: np.concatenate(parts), *fields)
    per_band["planes"] = per_band["planes"]._replace(rotation=np.eye(len(captures)))
    # One model restores all the bands, and a faint one may not show that the scene is stars.
    is_sparse = 3 * sum(x.characters[0].sparse for x in captures) > 2 * len(captures)
    was_narrowed = any(x.contradicted for x in captures)
    return dataclasses.replace(
        captures[0],
        operator=PerChannel([x.operator.blurs[0] for x in captures]) if was_narrowed else given,
        contradicted=given if was_narrowed else None,
        kernel_error=max(float(x.kernel_error) for x in captures),
        noise=tuple(x.noise[0] for x in captures),
        characters=tuple(
            x.characters[0]._replace(sparse=is_sparse or x.characters[0].sparse) for x in captures
        ),
        **per_band,
    )
