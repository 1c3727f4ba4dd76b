"""Reading and writing kernels."""

import warnings
from pathlib import Path

import numpy as np

from nlrd_jax import kernels
from nlrd_jax.errors import FileError, KernelWarning, require
from nlrd_jax.io import _kernel_checks as kernel_checks
from nlrd_jax.io import _kernel_containers, _kernel_text
from nlrd_jax.io._atomic import PathLike, atomic, check_writable
from nlrd_jax.io._octave import is_octave, read_octave
from nlrd_jax.io._pixel_size import pixel_size, plane_spacing
from nlrd_jax.io.files import ending, naming, open_images, sniff, write_image
from nlrd_jax.io.image import Image, ReadOptions, Refusal

MAX_KERNEL_PIXELS = 2**26


def _channels(image: Image) -> dict[str, np.ndarray]:
    """A picture's gray values or, if its channels differ, each of them."""
    if image.channel_axis is None:
        return {"": image.pixels}
    planes = list(np.moveaxis(image.pixels, image.channel_axis, 0).astype(np.float64))
    if image.alpha is not None:
        alpha = planes.pop(image.alpha)
        planes = planes if image.premultiplied else [plane * alpha for plane in planes]
    if all(np.array_equal(planes[0], plane) for plane in planes):
        return {"": planes[0]}
    names = (
        ["red", "green", "blue"]
        if image.colour == "rgb" and len(planes) == 3
        else [f"band{i + 1}" for i in range(len(planes))]
    )
    return dict(zip(names, planes, strict=True)) | {"mean": np.mean(planes, 0)}


def _planes_first(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A volume is (row, column, plane) in MATLAB and Octave."""
    squeezed = {name: _squeezed(values) for name, values in variables.items()}
    return {name: np.moveaxis(x, -1, 0) if x.ndim == 3 else x for name, x in squeezed.items()}


def _candidates(path: Path, options: ReadOptions) -> dict[str, np.ndarray]:
    if sniff(path) is not None:
        images = open_images(path, options)
        return {
            ":".join(filter(None, (image.name if len(images) > 1 else "", channel))) or "image": values
            for image in images
            for channel, values in _channels(image).items()
        }
    with path.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"Octave-1"):
        raise Refusal("is in Octave's binary format; save it again with -v7 or -text")
    if start.startswith(b"PK") and path.suffix.lower() in (".xlsx", ".ods"):
        raise Refusal("is a workbook; save the sheet as CSV")
    if start.startswith(b"PK") or path.suffix.lower() == ".npz":
        return _kernel_containers.read_npz(path, options)
    if (
        path.suffix.lower() == ".mat"
        and (start.startswith(b"MATLAB") or b"\0" in start)
        or start == b"MATLAB 5"
        or start == b"MATLAB 7"
    ):
        return _planes_first(_kernel_containers.read_matlab(path, options))
    options.check_size((path.stat().st_size,))
    data = path.read_bytes()
    return _planes_first(read_octave(data, options)) if is_octave(data) else _kernel_text.read_table(data)


def _selected(candidates: dict[str, np.ndarray], select: str | int | None) -> np.ndarray:
    numeric = {
        name: values for name, values in candidates.items() if values.dtype.kind in "biufc" and values.size
    }
    # Scalars saved beside a kernel are its settings.
    choices = {name: values for name, values in numeric.items() if values.size > 1} or numeric
    if not choices:
        raise Refusal("holds no array of numbers; check that it is the right file")
    if select is None:
        matches = list(choices)
    elif str(select) in numeric:
        return numeric[str(select)]
    else:
        matches = [
            name
            for name in choices
            if name.endswith(f"{{{select}}}") or name.startswith((f"{select}{{", f"{select}."))
        ]
    if len(matches) == 1:
        return choices[matches[0]]
    listed = ", ".join(f"{name} ({'x'.join(map(str, values.shape))})" for name, values in choices.items())
    problem = "can be read as several kernels" if matches else f"has no kernel {select!r}"
    raise Refusal(f"{problem}; choose with --kernel-select (select= in Python) from: {listed}")


def _squeezed(values: np.ndarray) -> np.ndarray:
    """Drop the batch and channel axes of a deep-learning layout, but keep a single row or column."""
    for axis in (0, 0, 0, -1, -1):
        if values.ndim > 2 and values.shape[axis] == 1:
            values = values.squeeze(axis)
    return values


def read_kernel(
    path: PathLike,
    *,
    select: str | int | None = None,
    background: float | str | None = None,
    corner: bool | None = None,
    max_pixels: int = MAX_KERNEL_PIXELS,
) -> np.ndarray:
    """Read a blur kernel from an image, NPY, NPZ, MATLAB or text file, as float64 that sums to 1.

    Negative values and an off-centre position are kept.

    Args:
        select: Which kernel, if the file holds several. The error message lists the names, such as
            "kernels{4}" for a MATLAB cell; 4 alone will do too.
        background: A constant to subtract, or "auto" for the level of the border. With None, a
            background is kept and warned about; 0 keeps it silently.
        corner: True if the kernel is centred on its first element, which is then moved to the middle.
            With None, such a kernel is kept and warned about; False keeps it silently.
        max_pixels: Refuse a header that claims more values than this.

    Warns:
        KernelWarning: For a background, or a kernel centred on its corner.
    """
    with naming(path):
        values = _squeezed(_selected(_candidates(Path(path), ReadOptions(max_pixels)), select))
    return _prepared(path, values, background, corner)


def read_kernels(
    path: PathLike, *, select: str | None, background: float | str | None, corner: bool | None
) -> list[np.ndarray]:
    """Like `read_kernel`, with a kernel for each channel if they differ, or one of 4 axes for a field."""
    with naming(path):
        found = _candidates(Path(path), ReadOptions(MAX_KERNEL_PIXELS))
        images = open_images(path, ReadOptions(MAX_KERNEL_PIXELS)) if sniff(Path(path)) else []
        if select is None and len(images) == 1 and "mean" in found:
            each = [values for name, values in found.items() if name != "mean"]
        elif select is None and len(images) == 1 and "C" in images[0].axes:
            each = list(np.moveaxis(_selected(found, None), images[0].axes.replace("S", "").index("C"), 0))
        else:
            each = [_selected(found, select)]
    if (
        len(each) == 1
        and each[0].ndim == 4
        and each[0].shape[0] * each[0].shape[1] > 1
        and min(each[0].shape[2:]) > 1
    ):
        is_field = min(each[0].shape[:2]) > 1 or (bool(images) and np.allclose(each[0].sum((2, 3)), 1))
        if is_field:
            return [np.array([[_prepared(path, x, background, corner) for x in row] for row in each[0]])]
    return [_prepared(path, _squeezed(values), background, corner) for values in each]


def _prepared(
    path: PathLike, values: np.ndarray, background: float | str | None, corner: bool | None
) -> np.ndarray:
    with naming(path):
        if values.dtype.kind == "c" or (
            corner is None and kernel_checks.is_transfer_function(values.astype(float))
        ):
            raise Refusal(
                "looks like a transfer function (OTF), not a kernel; give the point spread function"
            )
        values = values.astype(np.float64)
        if isinstance(background, str) and background != "auto":
            raise Refusal(f"background is {background!r}; give a number or 'auto'")
        centred = np.fft.fftshift(values) if corner else values
        if background is not None:
            centred = centred - (
                kernel_checks.border_level(centred)[0] if background == "auto" else background
            )
        try:
            kernel = kernels.normalised(centred)
        except ValueError as error:
            raise Refusal(str(error)) from error
    if background is None and (level := kernel_checks.background(centred)) is not None:
        warnings.warn(
            f"{path}: a constant background of {level:g} makes up "
            f"{level * centred.size / centred.sum():.0%} of this "
            "kernel; remove it with --kernel-background auto (background='auto' in Python)",
            KernelWarning,
            stacklevel=3,
        )
    if corner is None and kernel_checks.is_centred_on_corner(values):
        warnings.warn(
            f"{path}: this kernel seems centred on its corner, which would shift the image; "
            "move it to the middle with --kernel-corner (corner=True in Python)",
            KernelWarning,
            stacklevel=3,
        )
    return kernel


def check_kernel_name(path: Path, overwrite: bool) -> None:
    """Fail now if a kernel could not be saved there."""
    if ending(path) not in (".npy", ".tif", ".tiff", ".fits", ".png", ".csv", ".txt"):
        raise FileError(f"{path}: cannot hold a kernel; end its name in .npy, .tif, .fits, .png or .csv")
    check_writable(path, overwrite)


def write_kernels(path: Path, each: np.ndarray, like: Image, overwrite: bool) -> None:
    """Save a kernel for each channel, or just one. A TIFF or FITS file states the pixel size of `like`."""
    kind, pixel, spacing = ending(path), pixel_size(like), plane_spacing(like)
    is_tiff, values = kind in (".tif", ".tiff"), each[0] if len(each) == 1 else each
    if (len(each) > 1 and (not is_tiff or each.ndim > 4)) or (
        values.ndim > 2 and kind in (".png", ".csv", ".txt")
    ):
        raise FileError(f"{path}: cannot hold kernels of shape {values.shape}; write a .tif instead")
    if kind in (".png", ".npy"):
        pixels = (
            values if kind == ".npy" else np.rint(values.clip(0) / values.max() * 65535).astype(np.uint16)
        )
        return write_image(
            path, Image(pixels, "YX".rjust(values.ndim, "Q")[-values.ndim :]), overwrite=overwrite
        )
    with atomic(path, overwrite=overwrite) as partial, naming(path, "cannot be written ({}); check the disk"):
        if is_tiff:
            import tifffile

            axes = "C" * (len(each) > 1) + ("YX", "YX", "ZYX", "TZYX")[each.ndim - 2]
            sizes = {"X": pixel, "Y": pixel, "Z": spacing}
            stated = {f"PhysicalSize{axis}": x[0] for axis, x in sizes.items() if x and x[1] == "µm"}
            tifffile.imwrite(
                partial, values, ome=True, photometric="minisblack", metadata={"axes": axes} | stated
            )
        elif kind == ".fits":
            unit = require("astropy.io.fits", "fits", "FITS").PrimaryHDU(values)
            unit.header.update({"PIXELSCL": pixel[0]} if pixel and pixel[1] == "arcsec" else {})
            unit.writeto(partial)
        else:
            np.savetxt(partial, values, delimiter="," if kind == ".csv" else " ")
