"""Point spread functions from the optics. Each pixel holds the light that falls on it."""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from nlrd_jax._numerics.banks import mix
from nlrd_jax._numerics.shapes import AnyArray, Number
from nlrd_jax.kernels._checks import Lengths, Traceable, check_array, check_extent, for_each_axis, namespace

# The first zero of J1, at which the Airy disk ends.
_FIRST_ZERO = 3.8317059702075125
_RAYS = 96
_WIDE = 65


def _positive(xp: ModuleType, **values: Lengths) -> None:
    for name, value in values.items() if xp is np else ():
        check_extent(name.replace("_", " "), value)


def _fineness(side: int, cycles: float = 0.0) -> int:
    """How many samples along a pixel gather its light, which has up to this many cycles in it.

    A wide array holds a wide blur, which is smooth within a pixel.
    """
    return min(2 * math.ceil(2 * cycles) + 1, 15) if cycles > 0.75 else 3 if side <= _WIDE else 1


def _radii(shape: Sequence[int], fine: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct distances from the centre of a plane, and which one each sample of each pixel has."""
    check_array([fine * n for n in shape])
    down, across = (np.arange(fine * n) - fine * (n // 2) - fine // 2 for n in shape)
    squares, which = np.unique(np.add.outer(down**2, across**2), return_inverse=True)
    return np.sqrt(squares) / fine, which.reshape(len(down), -1)


def _gathered(light: Traceable, fine: int) -> Traceable:
    """The share of the light that falls on each pixel, from its samples."""
    *planes, rows, columns = light.shape
    light = light.reshape(*planes, rows // fine, fine, columns // fine, fine).sum((-3, -1))
    return light / light.sum()


def _bessel(xp: ModuleType, order: int, x: AnyArray, largest: float) -> Traceable:
    """`J0(x)` or `2 J1(x) / x`. For JAX, Poisson's integral, by a rule that holds up to `largest`."""
    if xp is np:
        from scipy import special

        return special.j0(x) if order == 0 else special.j0(x) + special.jv(2, x)
    count = math.ceil(largest / 4) + 12
    angles = (np.arange(count) + 0.5) * np.pi / (2 * count)
    weights = (2 * np.sin(angles) ** 2) ** order / count
    return xp.sum(xp.cos(x[..., None] * np.cos(angles)) * weights, -1)


def airy(radius: Number, size: int | None = None) -> Traceable:
    """The diffraction pattern of a round aperture, whose first dark ring has this radius.

    That radius is `1.22 · wavelength · f-number / pixel pitch`. By default the array holds six rings.

    >>> airy(2.0).shape
    (25, 25)
    """
    xp = namespace(size, radius)
    _positive(xp, radius=radius)
    size = size or 2 * math.ceil(6 * radius) + 1
    fine = _fineness(size, _FIRST_ZERO / np.pi / float(radius) if xp is np else 0)
    radii, which = _radii((size, size), fine)
    return _gathered(_bessel(xp, 1, _FIRST_ZERO / radius * radii, 6 * radii[-1])[which] ** 2, fine)


def moffat(fwhm: Number, beta: Number = 2.5, size: int | None = None) -> Traceable:
    """A star in the atmosphere, `(1 + r² / α²)^-beta`, with this full width at half maximum.

    >>> kernel = moffat(12.0)
    >>> round(float(kernel[48, 54] / kernel.max()), 2)
    0.5
    """
    xp = namespace(size, fwhm, beta)
    _positive(xp, fwhm=fwhm, beta=beta)
    size = size or 2 * math.ceil(4 * fwhm) + 1
    radii, which = _radii((size, size), fine := _fineness(size, 1.2 / float(fwhm) if xp is np else 0))
    light = (1 + (2 ** (1 / beta) - 1) * (2 * radii[which] / fwhm) ** 2) ** -beta
    return _gathered(light, fine)


def from_mtf(mtf: Lengths, size: int | None = None) -> Traceable:
    """The Gaussian that keeps this share of the contrast at Nyquist, as a sensor's data sheet states it.

    Samples of so narrow a Gaussian would alias, and keep twice that share. So it is made from its spectrum,
    and has faint negative lobes.

    Args:
        mtf: From 0 to 1; or two values, down the columns and along the rows.

    >>> round(float(from_mtf(0.3).sum(0) @ (-1) ** np.arange(25)), 6)
    0.3
    """
    values = for_each_axis(mtf, 2)
    xp, size = namespace(size, *values), size or 25
    if len(values) != 2 or (xp is np and not all(0 < value <= 1 for value in values)):
        raise ValueError(f"the MTF is {mtf}; give a share from 0 to 1, such as 0.3, or one for each axis")
    reach = (size - 1) // 2
    period, places = max(2 * reach, 1), np.arange(size) - size // 2
    frequencies = np.fft.fftfreq(period)
    # The two ends are one sample of the period.
    shares = np.clip(reach + 0.5 - np.abs(places), 0, 1)
    waves = np.cos(2 * np.pi * np.outer(places, frequencies)) * shares[:, None]
    down, across = (xp.sum(waves * value ** (4 * frequencies**2), 1) for value in values)
    return xp.outer(down / down.sum(), across / across.sum())


def _focus(
    xp: ModuleType,
    aperture: Number,
    wavelength: Number,
    index: Number,
    voxel: Sequence[float],
    shape: Sequence[int],
    fine: int,
) -> Traceable:
    """Debye's scalar integral for an aplanatic lens.

    It is `|∫ √cos θ · J0(k r sin θ) · exp(i k z cos θ) · sin θ dθ|²`, over the angles of the aperture.
    """
    check_array([shape[0], fine * shape[1], fine * shape[2]])
    nodes, weights = np.polynomial.legendre.leggauss(max(_RAYS, *shape))
    angles, wavenumber = xp.arcsin(aperture / index) * (nodes + 1) / 2, 2 * np.pi * index / wavelength
    (radii, which), depths = _radii(shape[1:], fine), np.arange(shape[0]) - shape[0] // 2
    rings = _bessel(xp, 0, wavenumber * voxel[1] * xp.outer(xp.sin(angles), radii), 6 * radii[-1])
    rays = rings * (weights * xp.sqrt(xp.cos(angles)) * xp.sin(angles))[:, None]
    phases = wavenumber * voxel[0] * xp.outer(depths, xp.cos(angles))
    return (mix(xp.cos(phases), rays) ** 2 + mix(xp.sin(phases), rays) ** 2)[:, which]


def _check_unit(
    wavelength: Number, name: str, length: Number, most: float, least: float | None = None
) -> None:
    """Refuse a length that so many wavelengths would hardly be, as after a slip between nm and µm."""
    if not (least or 1 / most) < wavelength / length < most:
        raise ValueError(
            f"the wavelength is {wavelength} and {name} {length}; give both in one unit, such as µm"
        )


def _microscope(
    aperture: Number,
    wavelength: Number,
    index: Number,
    voxel: Sequence[float],
    size: int | Sequence[int] | None,
    reach: float,
    *others: Number,
) -> tuple[ModuleType, tuple[int, ...]]:
    """The namespace and the shape, which by default spans `reach` times the distance to the first dark."""
    if len(voxel if hasattr(voxel, "__len__") else ()) not in (2, 3) or np.asarray(size).shape not in (
        (),
        (3,),
    ):
        raise ValueError(
            f"voxel is {voxel} and size {size}; give (plane spacing, pixel size), and one size or three"
        )
    sides = [] if size is None else np.broadcast_to(size, 3).tolist()
    for side in sides:
        check_extent("size", side, whole=True)
    xp = namespace(sides[0] if sides else None, aperture, wavelength, index, *voxel, *others)
    _positive(
        xp, aperture=aperture, wavelength=wavelength, index=index, plane_spacing=voxel[0], pixel_size=voxel[1]
    )
    if xp is np:
        if aperture >= index:
            raise ValueError(
                f"the aperture is {aperture} and the index {index}; give the higher index of the immersion"
            )
        if voxel[1] != voxel[-1]:
            raise ValueError(f"voxel is {voxel}; give square pixels")
        _check_unit(wavelength, "a pixel", voxel[1], 100)
        _check_unit(wavelength, "the plane spacing", voxel[0], 100, 1 / 500)
    if not sides:
        deep = wavelength / (index - math.sqrt(index**2 - aperture**2)) / voxel[0]
        wide = 2 * 0.61 * wavelength / aperture / voxel[1]
        sides = [2 * min(math.ceil(reach * n), 63) + 1 for n in (deep, wide, wide)]
    return xp, tuple(sides)


def widefield(
    aperture: Number,
    wavelength: Number,
    index: Number,
    voxel: Sequence[float],
    size: int | Sequence[int] | None = None,
) -> Traceable:
    """The 3-D PSF of a widefield microscope, by scalar theory and without aberrations.

    It is `|∫ exp(2πi (k·x + k_z z)) dk|²` over the pupil, with `k_z = √((index / wavelength)² - |k|²)`.

    Args:
        aperture: The numerical aperture.
        wavelength: Of the emitted light, in the unit of `voxel`.
        index: The refractive index of the immersion and the specimen.
        voxel: `(plane spacing, pixel size)`.
        size: The side of the array, or its `(planes, rows, columns)`.

    >>> widefield(1.4, 0.52, 1.515, (0.2, 0.08), size=(9, 15, 15)).shape
    (9, 15, 15)
    """
    xp, shape = _microscope(aperture, wavelength, index, voxel, size, 5)
    fine = _fineness(max(shape[1:]), float(2 * aperture / wavelength * voxel[1]) if xp is np else 0)
    return _gathered(_focus(xp, aperture, wavelength, index, voxel, shape, fine), fine)


def confocal(
    aperture: Number,
    wavelength: Number,
    index: Number,
    voxel: Sequence[float],
    size: int | Sequence[int] | None = None,
    *,
    excitation: Number | None = None,
    pinhole: Number = 1.0,
) -> Traceable:
    """The 3-D PSF of a confocal microscope: the laser's focus, times what the pinhole passes.

    The other arguments are those of `widefield`.

    Args:
        excitation: The laser's wavelength. The default is `wavelength`.
        pinhole: Its diameter in Airy units. 0 is an ideal point.
    """
    excitation = wavelength if excitation is None else excitation
    xp, (planes, *sides) = _microscope(aperture, wavelength, index, voxel, size, 2, excitation, pinhole)
    _positive(xp, excitation=excitation, pinhole=pinhole or 1 if xp is np else 1)
    if xp is np:
        _check_unit(wavelength, "the laser's", excitation, 10)
    fine = _fineness(max(sides), float(2 * aperture / excitation * voxel[1]) if xp is np else 0)
    # A margin keeps the pinhole from gathering light around the array's edge.
    wider = [n + 2 * (n // 2) for n in sides]
    emitted = _focus(xp, aperture, wavelength, index, voxel, (planes, *wider), fine)
    radius, (rows, columns) = (
        pinhole * _FIRST_ZERO / (2 * np.pi) * wavelength / aperture / voxel[1],
        emitted.shape[1:],
    )
    frequencies = fine * np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    passed = _bessel(xp, 1, 2 * np.pi * radius * frequencies, 2 * max(rows, columns))
    collected = xp.fft.irfft2(xp.fft.rfft2(emitted) * passed, (rows, columns))
    middle = tuple(slice(fine * (n // 2), fine * (n // 2 + n)) for n in sides)
    excited = _focus(xp, aperture, excitation, index, voxel, (planes, *sides), fine)
    return _gathered(excited * xp.maximum(collected[:, *middle], 0), fine)
