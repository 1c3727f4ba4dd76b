"""A capture's file."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from nlrd_jax._capture.record import Capture, Character, Levels, Planes, groups
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._capture.units import plane_noise, units_of
from nlrd_jax.errors import FileError
from nlrd_jax.io import _archive
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.physics import Defocus, Downsample, Frames, Operator, PerChannel, Varying, _spectra
from nlrd_jax.physics._blurs import checked_kernel
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._noise import Noise

# Format 1 has no thumbnail, and has other flags for each band. Formats 1 and 2 only summarise the spectrum.
KIND, VERSION = "capture", 3

_OPERATORS: dict[str, Callable[..., Operator]] = {
    cls.__name__: cls for cls in (Convolution, Defocus, Downsample, Frames, PerChannel, Varying)
}
_SETTINGS = ("boundary", "channel_axis", "find_defects")


def write(capture: Capture, path: PathLike, overwrite: bool) -> None:
    header = {name: getattr(capture, name) for name in _SETTINGS} | {
        "spacing": capture.spacing,
        "kernel_error": float(capture.kernel_error),
        "data_range": capture.data_range and float(capture.data_range),
        "tone_curve": dataclasses.asdict(capture.tone_curve),
        "characters": [character._asdict() for character in capture.characters],
    }
    arrays = {
        "floor": capture.floor,
        "proven_floor": capture.proven_floor,
        "saturation": capture.saturation,
        "residual_spectrum": capture.residual_spectrum,
        "noise": np.array([(x.read, x.gain, x.offset) for x in capture.noise]),
    }
    arrays |= {
        f"spectrum.{band}": x.spectrum for band, x in enumerate(capture.noise) if x.spectrum is not None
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
        noise=tuple(
            Noise(read, gain, offset, arrays.get(f"spectrum.{band}"))
            for band, (read, gain, offset) in enumerate(arrays["noise"])
        ),
        floor=arrays["floor"],
        proven_floor=arrays["proven_floor"],
        saturation=arrays["saturation"],
        tone_curve=ToneCurve(**header["tone_curve"]),
        levels=Levels(**dict.fromkeys(("background", "dark"), arrays["levels.low"]) | part("levels")),
        planes=Planes(**part("planes")),
        residual_spectrum=arrays["residual_spectrum"],
        thumbnail=arrays.get("thumbnail"),
        characters=tuple(Character(**fields) for fields in header["characters"]),
        **{name: header[name] for name in (*_SETTINGS, "kernel_error", "data_range")},
    )
    measures, floors = (*capture.levels, *capture.planes), (capture.floor, capture.proven_floor)
    if {len(x) for x in (*measures, *floors, capture.noise)} != {len(capture.characters)}:
        raise ValueError("its parts disagree on the number of channels")
    if not (all(np.isfinite(x).all() for x in measures) and np.all(capture.levels.unit > 0)):
        raise ValueError("its levels are not finite and positive")
    rotation, levels = capture.planes.rotation, capture.levels
    if np.any(levels.low > levels.high) or np.any(capture.saturation <= capture.floor):
        raise ValueError("its levels are out of order")
    if np.any(capture.planes.noise <= 0) or np.any(capture.planes.contrast < 0):
        raise ValueError("its planes have no noise, or a negative contrast")
    if not np.allclose(rotation @ rotation.T, np.eye(len(rotation)), atol=1e-3):
        raise ValueError("its mixture of the channels is no rotation")
    spectra = capture.planes.spectrum, capture.residual_spectrum
    if capture.residual_spectrum.ndim != 2 or not all(np.all((x > 0) & (x < np.inf)) for x in spectra):
        raise ValueError("its spectra are not finite and positive")
    if not np.all(np.array(floors) < np.inf):
        raise ValueError("its floor is not a number")
    return capture.replace(saturation=capture.saturation, spacing=header.get("spacing"))


def _migrated(glare: bool = False, rough: bool = False, **others: bool) -> dict[str, bool]:
    """A band's flags of format 1, in which `glare` marked a kernel that misfits the highlights."""
    return others | {"uncertain": rough or glare}


def _migrated_spectra(header: _archive.Header, arrays: dict[str, np.ndarray]) -> Capture:
    """A capture of format 1 or 2, whose levels are those of the white noise that harms as much.

    For each plane it holds half the logarithm of the relative power at low frequencies, and a quarter of
    that at high ones. A Gaussian through those two becomes the spectrum, and the level is kept.
    """
    summaries = arrays["planes.spectrum"]
    flat = {"planes.spectrum": np.ones((len(summaries), 1)), "residual_spectrum": _spectra.WHITE}
    white = _built(header, arrays | flat)
    if len(white.operator.extent) != 2 or not white.operator.is_local:
        return white

    def levels(planes: Planes) -> np.ndarray:
        capture = dataclasses.replace(white, planes=planes, kernel_error=0.0)
        return np.concatenate([plane_noise(own, units_of(own)).level for _, own in groups(capture)])

    fall = np.interp(_spectra.radii(_spectra.WHITE.shape) ** 2, [0.1**2, 0.42**2], [0, 1])
    spectra = np.exp([2 * coarse * (1 - fall) + 4 * fine * fall for coarse, fine, _ in summaries])
    planes = white.planes._replace(spectrum=np.array(list(map(_spectra.shrunk, spectra))))
    for _ in range(3):
        planes = planes._replace(noise=planes.noise * levels(white.planes) / levels(planes))
    characters = tuple(x._replace(summarised=True) for x in white.characters)
    return dataclasses.replace(white, planes=planes, characters=characters)


def read(path: PathLike) -> Capture:
    header, arrays = _archive.read(path, KIND, VERSION)
    try:
        if header["version"] == 1:
            header["characters"] = [_migrated(**fields) for fields in header["characters"]]
        return _migrated_spectra(header, arrays) if header["version"] < 3 else _built(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise FileError(f"{path}: is not a whole nlrd capture file ({error}); make it again") from error


def holds_same(path: PathLike, capture: Capture) -> bool:
    """Whether a file holds this capture, to within rounding."""
    (saved, structure), (given, expected) = map(jax.tree.flatten, (read(path), capture))
    return str(structure) == str(expected) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-4, atol=0, equal_nan=True)
        for a, b in zip(saved, given, strict=True)
    )
