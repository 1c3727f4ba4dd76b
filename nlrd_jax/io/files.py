"""Finding a file's format, and turning every failure into one line that names the file."""

import contextlib
import gzip
import importlib
import re
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from nlrd_jax.errors import FileError, MissingExtraError
from nlrd_jax.io import _checking, _side_files
from nlrd_jax.io._atomic import PathLike, atomic
from nlrd_jax.io.image import MAX_PIXELS, Image, ReadOptions, Refusal, Windowed, as_stored

_RAW_ENDINGS = "dng cr2 cr3 nef nrw arw raf orf rw2 pef srw 3fr iiq rwl"
_OLDER_RAW_ENDINGS = "crw dcr erf kdc mef mos mrw sr2 srf"
# Each format, with the endings of its names and a pattern for the start of its contents.
_FORMATS = {
    "png": ((".png",), rb"\x89PNG\r\n\x1a\n"),
    "jpeg": ((".jpg", ".jpeg", ".jfif", ".jpe"), rb"\xff\xd8\xff"),
    "tiff": ((".tif", ".tiff", ".btf"), rb"II[*+]\0|MM\0[*+]"),
    "webp": ((".webp",), rb"RIFF....WEBP"),
    "avif": ((".avif",), rb"....ftypavi[fs]"),
    "heic": ((".heic", ".heif"), rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)"),
    "bmp": ((".bmp",), rb"BM....\0\0\0\0"),
    "pnm": ((".pgm", ".ppm", ".pnm"), rb"P[2356][\s#]"),
    "npy": ((".npy",), rb"\x93NUMPY"),
    "fits": ((".fits", ".fit", ".fts", ".fz", ".fits.gz", ".fit.gz"), rb"SIMPLE  ="),
    "zarr_store": ((".zarr",), None),
    "microscopes": (
        (".nd2", ".lif", ".czi", ".dv", ".r3d", ".mrc", ".mrcs"),
        rb"\xda\xce\xbe\n|p\0\0\0....\*|ZISRAWFILE|.{96}(\xa0\xc0|\xc0\xa0)|.{208}MAP[ \0]",
    ),
    # Most of these start as a TIFF does. Under any other name, LibRaw is asked.
    "raw": (tuple(f".{x}" for x in f"{_RAW_ENDINGS} {_OLDER_RAW_ENDINGS}".split()), None),
}
# What a result is named if its source's format can only be read.
_READ_ONLY = {"microscopes": ".ome.tif", "raw": ".tif"}
_LONGEST_SIDE = {"jpeg": 65_500, "webp": 16_383, "avif": 32_768}
# How to convert some formats that are not read.
_CONVERTERS = {
    "export it as OME-TIFF, with Bio-Formats for example": ".oib .oif .oir .vsi .ims .zvi .ics .lof",
    "export it as a TIFF, with HyperSpy or ImageJ for example": ".dm3 .dm4 .emd",
    "export it as a TIFF, with dcmtk's dcm2pnm or ImageJ for example": ".dcm .dicom .nii .nrrd",
    "save the array as NPY or TIFF, with h5py or xarray for example": ".h5 .hdf5 .nc .mat",
    "give it to nlrd combine, or save its frames as pictures": ".avi .mp4 .mov .mkv .ser",
}
# These share a module.
_PILLOW = ("webp", "avif", "heic", "bmp")
# GDAL would read the side files of these, which are carried along as they are.
_PICTURES = ("png", "jpeg", "pnm", *_PILLOW)
# These may round the pixels as they store them.
_INEXACT = ("jpeg", "fits", "webp", "avif", "heic")
SUFFIXES = {suffix: name for name, (suffixes, _) in _FORMATS.items() for suffix in suffixes}


@contextlib.contextmanager
def naming(
    path: PathLike, failure: str = "is damaged or cut off ({}); get or export it again"
) -> Iterator[None]:
    """Report whatever goes wrong inside as a `FileError` about `path`."""
    try:
        yield
    except FileError:
        raise
    except (Refusal, MissingExtraError) as error:
        raise FileError(f"{path}: {error}") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise FileError(
            f"{path}: {error.strerror or 'no such file'}; check the name and the permissions"
        ) from error
    except MemoryError as error:
        raise FileError(
            f"{path}: does not fit in memory; convert it to a tiled TIFF, which is streamed"
        ) from error
    except Exception as error:  # every decoder has exceptions of its own
        raise FileError(f"{path}: " + failure.format(" ".join(str(error).split())[:200])) from error


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"nlrd_jax.io._formats.{'pictures' if name in _PILLOW else name}")


def ending(path: PathLike) -> str:
    """The part of a name that gives its format, in lower case."""
    return "".join(Path(path).suffixes[-2 if str(path).lower().endswith(".gz") else -1 :]).lower()


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def sniff(path: Path) -> str | None:
    """The image format of a file's contents. A name that says otherwise is refused."""
    if is_zarr(path):
        if path.suffix == ".partial":
            raise Refusal("is an unfinished result; run the command that began it again")
        return "zarr_store"
    with path.open("rb") as stream:
        start = stream.read(212)
    if start.startswith(b"\x1f\x8b") and SUFFIXES.get(ending(path)) == "fits":
        with gzip.open(path) as unpacked:
            start = unpacked.read(16)
    if not start:
        raise Refusal("is empty; get or export it again")
    if (named := SUFFIXES.get(ending(path))) == "raw":
        return named
    found = next(
        (name for name, (_, magic) in _FORMATS.items() if magic and re.match(magic, start, re.S)), None
    )
    if found in (None, "tiff") and named in (None, found) and _module("raw").is_raw(path, found == "tiff"):
        return "raw"
    if named and found is None:
        raise Refusal(f"is named {path.suffix} but does not hold that format; export it again")
    if named and found and found != named:
        raise Refusal(
            f"is named {path.suffix} but holds {found.upper()} data; rename it to {_FORMATS[found][0][0]}"
        )
    return found


def open_images(path: PathLike, options: ReadOptions) -> list[Image]:
    """Every image in a file. With `options.lazy`, pixels may be left on disk."""
    with naming(path):
        name = sniff(Path(path))
        if name is None:
            remedies = (text for text, endings in _CONVERTERS.items() if ending(path) in endings.split())
            remedy = next(remedies, "convert it to PNG, TIFF, JPEG, NPY or FITS")
            raise Refusal(f"is not in a known image format; {remedy}")
        images = _module(name).read(Path(path), options)
        if not images:
            raise Refusal("holds no image; check that it is the right file")
        if name in _PICTURES and (sides := _side_files.carried(Path(path))):
            images = [image.replace(details=image.details | {"sides": sides}) for image in images]
        return [_native(image if options.lazy else in_memory(image)) for image in images]


def in_memory(image: Image) -> Image:
    """The image with its pixels read from disk."""
    arrays = {name: getattr(image, name) for name in ("pixels", "valid", "missing")}
    return image.replace(
        **{name: x[(slice(None),) * len(x.shape)] for name, x in arrays.items() if x is not None}
    )


def _native(image: Image) -> Image:
    pixels = image.pixels
    if pixels.dtype.kind not in "biuf":
        raise Refusal(
            f"holds {pixels.dtype} values; save real numbers (for a transfer function, its inverse FFT)"
        )
    if 0 in pixels.shape:
        raise Refusal("holds an image with no pixels; export it again")
    dtype = np.dtype(np.uint8) if pixels.dtype.kind == "b" else pixels.dtype.newbyteorder("=")
    native = (
        Windowed(pixels.shape, dtype, pixels.read)
        if isinstance(pixels, Windowed)
        else pixels.astype(dtype, copy=False)
    )
    return image.replace(pixels=native)


def read_images(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> list[Image]:
    """Read every image in a file: a TIFF's pages of different kinds, or a FITS file's extensions."""
    return open_images(path, ReadOptions(max_pixels))


def read_image(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> Image:
    """Read a file that holds one image or one stack.

    Args:
        max_pixels: Refuse a header that claims more values than this, counting every channel and plane.
    """
    images = read_images(path, max_pixels=max_pixels)
    if len(images) > 1:
        shapes = ", ".join(str(image.pixels.shape) for image in images)
        raise FileError(f"{path}: holds several images, of shapes {shapes}; split it, or use io.read_images")
    return images[0]


def output_format(path: PathLike, count: int = 1) -> str:
    """The format that a name asks for, if it can hold this many images."""
    name = SUFFIXES.get(ending(path))
    if name is None or name in _READ_ONLY:
        endings = " ".join(suffix for suffix, other in SUFFIXES.items() if other not in _READ_ONLY)
        raise FileError(f"{path}: has no known image ending that can be written; use one of {endings}")
    if count > 1 and name not in ("tiff", "fits", "zarr_store"):
        raise FileError(
            f"{path}: cannot hold the {count} images of the source; write a .tif or .fits instead"
        )
    return name


def _writing(path: PathLike) -> contextlib.AbstractContextManager[None]:
    return naming(path, "cannot be written ({}); check the disk, or try a .tif")


def _checked_format(path: PathLike, images: Sequence[Image]) -> str:
    name = output_format(path, len(images))
    if name == "zarr_store" and Path(path).exists() and not is_zarr(Path(path)):
        raise FileError(
            f"{path}: exists and is not a Zarr store, so it is never replaced; choose another name"
        )
    if max(images[0].pixels.shape) > (most := _LONGEST_SIDE.get(name, sys.maxsize)):
        raise FileError(
            f"{path}: {name.upper()} cannot hold a side over {most:,} pixels; write a .tif instead"
        )
    return name


def _storable(name: str, image: Image) -> Image:
    if name in ("jpeg", "webp", "bmp"):
        image = _module("bmp").in_eight_bits(image)
    return _module(name).storable(image) if name in _PILLOW else image  # type: ignore[no-any-return]


def _write(name: str, path: Path, images: Sequence[Image]) -> None:
    _module(name).write(path, images)
    if name in _PICTURES:
        _side_files.write_beside(path, images[0].details.get("sides", {}))


def check_holds(path: PathLike, images: Sequence[Image], dtypes: Sequence[np.dtype], overwrite: bool) -> None:
    """Fail now if these images could not be written in these types, by writing a corner of each."""
    name, corners = _checked_format(path, images), []
    for image, dtype in zip(images, dtypes, strict=True):
        sides = zip(image.axes, image.pixels.shape, strict=True)
        pixels = np.zeros([n if axis == "S" else min(n, 8) for axis, n in sides], dtype)
        corners.append(
            image.replace(pixels=pixels, valid=None if image.valid is None else image.valid[:8, :8])
        )
    with tempfile.TemporaryDirectory() as folder, naming(path, "cannot hold this image ({}); write a .tif"):
        _write(name, Path(folder, Path(path).name), [_storable(name, corner) for corner in corners])
        _side_files.check_room(Path(folder, Path(path).name), Path(path), overwrite)


def write_image(path: PathLike, image: Image | Sequence[Image], *, overwrite: bool = False) -> None:
    """Write in the format that the name asks for. Pixels are never converted to fit a format.

    The file is read back and synced before it takes its name, and metadata that it lacks is warned about.
    """
    images = [image] if isinstance(image, Image) else list(image)
    if not images or not all(isinstance(item, Image) for item in images):
        raise ValueError("write_image takes an io.Image; wrap an array in io.Image.plain(array)")
    name = _checked_format(path, images)
    images = [_storable(name, image) for image in images]
    names = {Path(path).parent.resolve() / Path(path).name, Path(path).resolve()}
    outdated = [side for old in names for side in _side_files.outdated_by_replacing(old)]
    with atomic(path, overwrite=overwrite, outdated=outdated) as partial, _writing(path):
        _write(name, partial, images)
        _side_files.check_room(partial, Path(path), overwrite)
        try:
            found = open_images(partial, ReadOptions(sys.maxsize, lazy=True))
        except FileError as error:
            raise ValueError("it does not read back") from error
        _checking.verify(images, found, exact=name not in _INEXACT)
    if lost := _checking.lost([as_stored(image) for image in images], found):
        warnings.warn(
            f"{path}: does not keep the source's {', '.join(lost)}; keep the source, or write its format",
            stacklevel=2,
        )


def written_name(name: str) -> str:
    """The name under which a result keeps its source's format, or is a TIFF if that cannot be written."""
    return name + _READ_ONLY.get(SUFFIXES.get(ending(name), "raw"), "")


def passed_over(folder: Path) -> list[Path]:
    """What a folder holds besides its images, their side files and hidden files."""
    images = image_paths([folder])
    taken = {*images, *(side for image in images for side in _side_files.side_files(image))}
    return [path for path in sorted(folder.iterdir()) if path not in taken and not path.name.startswith(".")]


def is_folder(path: Path) -> bool:
    """Whether it is a folder of files, and not a Zarr store."""
    return path.is_dir() and not is_zarr(path)


def image_paths(paths: Iterable[PathLike]) -> list[Path]:
    """The files given, with each folder replaced by the images directly in it."""
    found = []
    for path in map(Path, paths):
        if not is_folder(path):
            found.append(path)
            continue
        inside = [p for p in sorted(path.iterdir()) if ending(p) in SUFFIXES and not p.name.startswith(".")]
        if not inside:
            raise FileError(f"{path}: holds no image files; they must end in one of {' '.join(SUFFIXES)}")
        found += inside
    return found
