"""A FITS header on another grid."""

import math
import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from nlrd_jax._numerics.grids import Regridding

if TYPE_CHECKING:
    from astropy.io.fits import Header

# A matrix's entry, in today's spelling or in that of the drafts before the standard.
_ENTRY = re.compile(r"(CD|PC)(?:0?(\d)_0?(\d)[A-Z]?|00(\d)00(\d))")
# Values keep their brightness, so a sum over a source grows with the pixels. These turn that into a flux.
_PER_COUNT = re.compile(r"PIXAR_(SR|A2)|PHOTF(LAM|NU)|PHTFLAM\d|NMGY")
_ZERO_POINT = re.compile(r"MAG_?(ZERO|ZPT?)|PHOT_?ZP|ZP(T|MAG|_?AB)?|ZERO_?P(N?T|OIN)?|ABMAG|ZEROMAG")
_REFUSAL = "which cannot follow --scale; reproject it first"


def records_place(header: "Header") -> bool:
    return any(re.match(r"CTYPE|CRPIX|CDELT|CD\d|LTV|PLTRAH", key) for key in header)


def stale_cards(header: "Header") -> list[str]:
    """The cards that speak of the old pixels, and that no rule converts."""
    unit = str(header.get("BUNIT", "")).lower()
    is_flux = re.search(r"jy|magg|mgy|erg|pix", unit) and not re.search(r"sr|arc|deg|beam", unit)
    return ["BUNIT, a flux in each old pixel"] * bool(is_flux) + [
        x for x in header if re.fullmatch(r"\w*FWHM\w*", x)
    ]


def _section(text: str, change: Regridding) -> str:
    """A range of columns and of rows, as in `[1:512,1:512]`."""

    def moved(span: re.Match[str]) -> str:
        low, high = sorted(map(int, span.groups()))
        ends = int((low - 1) * change.zoom) + 1, change.length(high)
        return "{}:{}".format(*(ends if int(span[1]) == low else ends[::-1]))

    return re.sub(r"(\d+):(\d+)", moved, text, count=2)


def _card(key: str, value: float, change: Regridding) -> float:
    zoom = float(change.zoom)
    if re.fullmatch("CRPIX[12][A-Z]?|LTV[12]", key):
        return change.new_place(value - 1.0) + 1
    if entry := _ENTRY.fullmatch(key):
        row, column = (int(x) <= 2 for x in entry.groups()[1:] if x)
        # CDELT has already scaled the first two rows of a PC matrix.
        return value * zoom ** ((row and entry[1] == "PC") - column)
    if re.fullmatch(r"CDELT[12][A-Z]?|PIXE?L?SCA?LE?\d?|SECPIX\d?|[XY]PIXSZ", key):
        return value / zoom
    if _PER_COUNT.fullmatch(key):
        return value / zoom**2
    if key == "FLUXMAG0":
        return value * zoom**2
    if _ZERO_POINT.fullmatch(key):
        return value + 5 * math.log10(zoom)
    if re.fullmatch("LTM[12]_[12]|[AB]_DMAX", key):
        return value * zoom
    if powers := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
        return value * zoom ** (1 - int(powers[1]) - int(powers[2]))
    return value


def _check(old: "Header", new: "Header", change: Regridding) -> None:
    """Refuse unless astropy finds some points where they were."""
    from astropy.wcs import WCS

    def world(header: "Header", points: np.ndarray) -> np.ndarray:
        system = WCS(header)
        return system.all_pix2world(np.pad(points, [(0, 0), (0, system.naxis - 2)], constant_values=1), 0)

    points = np.array([[0.0, 0.0], [1, 1], [old["NAXIS1"] - 1, 3], [5, old["NAXIS2"] - 1]])
    with warnings.catch_warnings(action="ignore"):
        try:
            before = world(old, points)
        except (ValueError, KeyError, MemoryError):  # What astropy cannot read, it cannot judge.
            return
        error = np.nan_to_num(world(new, change.new_place(points)) - before)
    if np.abs(error).max() > 0.01 * np.abs(np.nan_to_num(before[1] - before[0])).max():
        raise ValueError(f"its WCS has terms {_REFUSAL}")


def regridded_header(header: "Header", change: Regridding) -> "Header":
    if any(re.match("CPDIS|CQDIS|D2IM|PLTRAH", key) for key in header):
        raise ValueError(f"its WCS has distortion tables, {_REFUSAL}")
    new = header.copy()
    for key, value in header.items():
        if isinstance(value, int | float) and not isinstance(value, bool):
            if (moved := _card(key, value, change)) != value:
                new[key] = moved
        elif key in ("DATASEC", "TRIMSEC", "BIASSEC"):
            new[key] = _section(str(value), change)
    # The standard's defaults must be written out before they can change.
    systems = {
        found[1] for key in header if (found := re.fullmatch(r"C(?:TYPE|RVAL|RPIX|DELT)[12]([A-Z]?)", key))
    }
    for letter in sorted(systems):
        has_matrix = any(re.fullmatch(rf"CD[\d_]+{letter}", key) for key in header)
        for key in [
            f"{name}{axis}{letter}" for name in ("CRPIX", "CDELT")[: 2 - has_matrix] for axis in (1, 2)
        ]:
            new.setdefault(key, _card(key, 1.0 * key.startswith("CDELT"), change))
    if systems:
        _check(header, new, change)
    return new
