"""A capture's file."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from nlrd_jax._capture.record import Capture, Character, Levels, Planes
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax.errors import FileError
from nlrd_jax.io import _archive
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.physics import Defocus, Downsample, Operator, PerChannel, Varying
from nlrd_jax.physics._blurs import checked_kernel
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._noise import Noise

# Format 1 has no thumbnail, and has other flags for each band.
KIND, VERSION = "capture", 2

_OPERATORS: dict[str, Callable[..., Operator]] = {
    cls.__name__: cls for cls in (Convolution, Defocus, Downsample, PerChannel, Varying)
}
_SETTINGS = ("boundary", "channel_axis", "find_defects")


def write(capture: Capture, path: PathLike, overwrite: bool) -> None:
    header = {name: getattr(capture, name) for name in _SETTINGS} | {
        "kernel_error": float(capture.kernel_error),
        "data_range": capture.data_range and float(capture.data_range),
        "tone_curve": dataclasses.asdict(capture.tone_curve),
        "characters": [character._asdict() for character in capture.characters],
    }
    arrays = {
        "floor": capture.floor,
        "proven_floor": capture.proven_floor,
        "saturation": capture.saturation,
        "noise": np.array([(x.read, x.gain, x.offset) for x in capture.noise]),
    }
    if capture.thumbnail is not None:
        arrays["thumbnail"] = capture.thumbnail
    parts = {"levels": capture.levels._asdict(), "planes": capture.planes._asdict()}
    for role in ("operator", "contradicted"):
        if (operator := getattr(capture, role)) is not None:
            header[role], parts[role] = type(operator).__name__, operator.arguments
    arrays |= {f"{part}.{name}": x for part, fields in parts.items() for name, x in fields.items()}
    plain = {name: np.asarray(x) for name, x in arrays.items()}
    _built(header, plain)  # What is saved must load.
    _archive.write(path, KIND, VERSION, header, plain, overwrite)


def _built(header: _archive.Header, arrays: dict[str, np.ndarray]) -> Capture:
    def part(prefix: str) -> dict[str, np.ndarray]:
        return {name.split(".")[1]: x[()] for name, x in arrays.items() if name.startswith(f"{prefix}.")}

    def operator(role: str) -> Operator:
        made = _OPERATORS[header[role]](**part(role))
        for kernel in made.blurs:
            checked_kernel(kernel)
        return made

    capture = Capture(
        operator=operator("operator"),
        contradicted=operator("contradicted") if "contradicted" in header else None,
        noise=tuple(Noise(*row) for row in arrays["noise"]),
        floor=arrays["floor"],
        proven_floor=arrays["proven_floor"],
        saturation=arrays["saturation"],
        tone_curve=ToneCurve(**header["tone_curve"]),
        levels=Levels(**dict.fromkeys(("background", "dark"), arrays["levels.low"]) | part("levels")),
        planes=Planes(**part("planes")),
        thumbnail=arrays.get("thumbnail"),
        characters=tuple(Character(**fields) for fields in header["characters"]),
        **{name: header[name] for name in (*_SETTINGS, "kernel_error", "data_range")},
    )
    measures, floors = (*capture.levels, *capture.planes), (capture.floor, capture.proven_floor)
    if {len(x) for x in (*measures, *floors, capture.noise)} != {len(capture.characters)}:
        raise ValueError("its parts disagree on the number of channels")
    if not (all(np.isfinite(x).all() for x in measures) and np.all(capture.levels.unit > 0)):
        raise ValueError("its levels are not finite and positive")
    if not np.all(np.array(floors) < np.inf):
        raise ValueError("its floor is not a number")
    return capture.replace(saturation=capture.saturation)


def _migrated(glare: bool = False, rough: bool = False, **others: bool) -> dict[str, bool]:
    """A band's flags of format 1, in which `glare` marked a kernel that misfits the highlights."""
    return others | {"uncertain": rough or glare}


def read(path: PathLike) -> Capture:
    header, arrays = _archive.read(path, KIND, VERSION)
    try:
        if header["version"] == 1:
            header["characters"] = [_migrated(**fields) for fields in header["characters"]]
        return _built(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise FileError(f"{path}: is not a whole nlrd capture file ({error}); make it again") from error


def holds_same(path: PathLike, capture: Capture) -> bool:
    """Whether a file holds this capture, to within rounding."""
    (saved, structure), (given, expected) = map(jax.tree.flatten, (read(path), capture))
    return str(structure) == str(expected) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-4, atol=0, equal_nan=True)
        for a, b in zip(saved, given, strict=True)
    )
