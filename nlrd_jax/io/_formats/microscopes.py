"""Microscopes' own formats, through bioio's plugins and mrcfile. Their metadata becomes OME-XML."""

import functools
import importlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from nlrd_jax.errors import require
from nlrd_jax.io.image import Image, Index, Metadata, ReadOptions, Windowed

_PLUGINS = {b"\xda\xce\xbe\n": "nd2", b"p\0\0\0": "lif", b"ZISR": "czi"}
_ORDER = "TCZYXS"


class _Scene(NamedTuple):
    """An array, which may be lazy, with a letter for each axis and the length of a step in µm."""

    name: str
    array: Any
    axes: str
    steps: dict[str, float | None]
    channels: Sequence[str] = ()


def _of_mrc(path: Path) -> Iterator[_Scene]:
    # mrcfile sets an array's dtype in a way that NumPy 2.5 deprecates, which no user can act on.
    quietly = warnings.catch_warnings(action="ignore", category=DeprecationWarning)
    with quietly, require("mrcfile", "microscopy", "MRC").mmap(path, permissive=False) as file:
        data, sides = file.data, file.voxel_size.item()
        array = np.memmap(path, data.dtype, "r", data.offset, data.shape)
        order = [int(file.header[name]) - 1 for name in ("mapc", "mapr", "maps")]
        axes = "TYX" if file.is_image_stack() else "TZYX"[-data.ndim :]
    yield _Scene(path.stem, array, axes, {x: 1e-4 * sides[i] for x, i in zip("XYZ", order, strict=True)})


def _of_plugin(path: Path, plugin: str) -> Iterator[_Scene]:
    reader = require(f"bioio_{plugin}", "microscopy", f"A .{plugin} file").Reader(path)
    for number, name in enumerate(reader.scenes):
        reader.set_scene(number)
        data, steps = reader.xarray_dask_data, reader.physical_pixel_sizes._asdict()
        channels = [str(x) for x in np.ravel(data.coords["C"])] if "C" in data.coords else []
        if plugin == "dv" and not channels:
            with importlib.import_module("mrc").DVFile(path) as file:
                channels = [f"{getattr(file.hdr, f'wave{i + 1}')} nm" for i in range(min(data.sizes["C"], 5))]
        if plugin == "lif":
            with importlib.import_module("liffile").LifFile(path) as file:
                # The plugin cannot read a scan whose frames are vertical sections.
                if (image := file.images[number]).dims[-2:] == ("Z", "X"):
                    data = image.asxarray()
        if data.sizes.get("Y", 1) == 1 < data.sizes.get("Z", 1):
            data, steps = data.squeeze(drop=True).rename(Z="Y"), {"Y": steps["Z"], "X": steps["X"]}
        array, axes = data.data, "".join(map(str, data.dims))
        # CZI stores blue first.
        if plugin == "czi" and "S" in axes:
            array = np.flip(array, axes.index("S"))
        yield _Scene(str(name), array, axes, steps, channels)


def _in_order(scene: _Scene) -> Iterator[_Scene]:
    """With OME's axes, and none of length 1. Each place along any other axis, such as a tile, is a scene."""
    sizes = dict(zip(scene.axes, scene.array.shape, strict=True))
    kept = "".join(axis for axis in _ORDER if sizes.get(axis, 0) > (axis not in "YX"))
    others = [axis for axis in scene.axes if axis not in kept]
    array = scene.array.transpose([scene.axes.index(axis) for axis in (*others, *kept)])
    for place in np.ndindex(*(sizes[axis] for axis in others)):
        name = scene.name + "".join(
            f" {x}{i + 1}" for x, i in zip(others, place, strict=True) if sizes[x] > 1
        )
        yield scene._replace(name=name, array=array[place], axes=kept)


def _described(scenes: Sequence[_Scene]) -> str:
    xml = tifffile.OmeXml()
    for name, array, axes, steps, channels in scenes:
        sizes = dict(zip(axes, array.shape, strict=True))
        stated: Metadata = {f"PhysicalSize{x}": step for x, step in steps.items() if step and step > 0}
        stated |= {"Channel": {"Name": list(channels)}} if len(channels) == sizes.get("C", 1) else {}
        planes = int(np.prod(array.shape[: axes.index("Y")]))
        stored = planes, 1, 1, sizes["Y"], sizes["X"], sizes.get("S", 1)
        xml.addimage(array.dtype.newbyteorder("="), array.shape, stored, axes=axes, Name=name, **stated)
    return xml.tostring(declaration=True)


def _window(array: Any, index: Index) -> np.ndarray:
    return np.array(array[index])


def read(path: Path, options: ReadOptions) -> list[Image]:
    with path.open("rb") as stream:
        start = stream.read(98)
    plugin = "dv" if start[96:] in (b"\xa0\xc0", b"\xc0\xa0") else _PLUGINS.get(start[:4])
    # An MRC file of 112 columns begins as a LIF does.
    plugin = None if plugin == "lif" and start[8:9] != b"*" else plugin
    found = list(_of_plugin(path.absolute(), plugin) if plugin else _of_mrc(path))
    options.check_size(*(scene.array.shape for scene in found))
    scenes = [own for scene in found for own in _in_order(scene)]
    # OME has no floats of 16 bits.
    scenes = [x._replace(array=x.array.astype("f4")) if x.array.dtype == "f2" else x for x in scenes]
    tiff = {"ome": _described(scenes), "resolution": None, "imagej": None}
    return [
        Image(
            Windowed(array.shape, array.dtype, functools.partial(_window, array)),
            axes,
            colour="rgb" if axes.endswith("S") and array.shape[-1] == 3 else "gray",
            details={"tiff": tiff | {"series": number}, "holds": ["OME metadata", "instrument settings"]},
            name=name,
        )
        for number, (name, array, axes, *_) in enumerate(scenes)
    ]
