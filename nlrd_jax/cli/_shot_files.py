"""Which files and frames are the shots of which scene."""

import collections
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from nlrd_jax.errors import FileError
from nlrd_jax.io.files import SUFFIXES, ending, is_folder, open_images
from nlrd_jax.io.image import ReadOptions
from nlrd_jax.io.values import Slab, slabs

# Of a stack's planes and channels, at most this many are learned from.
_POSITIONS = 16
Place = tuple[int, ...]


class Frames(Sequence[np.ndarray]):
    """Frames as `(bands, *space)`. Each is read when it is first needed."""

    def __init__(self, parts: Sequence[Slab]) -> None:
        self.parts = parts
        self._read: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: int) -> np.ndarray:  # type: ignore[override]
        if index not in self._read:
            part = self.parts[index]
            self._read[index] = part.read().astype(np.result_type(part.dtype, np.float32))
        return self._read[index]


def _parts(path: Path, ndim: int, channel_axis: int | None, linear: bool) -> list[Slab]:
    try:
        images = open_images(path, ReadOptions(lazy=True))
        return [
            x for image in images for x in slabs(image.with_channel_axis(channel_axis), ndim, linear=linear)
        ]
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{path}: {error}") from error


def _place(part: Slab, is_alone: bool) -> Place:
    """Its channel and plane. In a single file without a time axis, the first other axis holds the frames."""
    axes = [(axis, i) for axis, i in zip(part.image.axes, part.index, strict=True) if isinstance(i, int)]
    others = [axis for axis, _ in axes if axis != "C"]
    along = "T" if "T" in others or not (is_alone and others) else others[0]
    return tuple(i for axis, i in axes if axis != along)


def _inside(folder: Path) -> list[Path]:
    paths = (path for path in sorted(folder.iterdir()) if not path.name.startswith("."))
    # Frame 10 follows frame 9.
    return sorted((x for x in paths if is_folder(x) or ending(x) in SUFFIXES), key=lambda x: len(x.name))


def shots_in(
    inputs: Sequence[Path], ndim: int, channel_axis: int | None, linear: bool
) -> Iterator[tuple[str, Frames]]:
    """Each scene's name and frames.

    A subfolder is a scene, and so is a file of several frames. Files of one frame, in one folder or among the
    inputs, are one scene together. Each channel and plane of a stack is then a scene of its own.
    """
    scenes: dict[Path, list[list[Slab]]] = collections.defaultdict(list)
    for path in (inner for given in inputs for inner in (_inside(given) if is_folder(given) else [given])):
        if is_folder(path):
            scenes[path] += [_parts(x, ndim, channel_axis, linear) for x in _inside(path) if not is_folder(x)]
        else:
            parts = _parts(path, ndim, channel_axis, linear)
            has_frames = len({_place(part, True) for part in parts}) < len(parts)
            scenes[path if has_frames else path.parent].append(parts)
    if not scenes:
        raise FileError(f"{inputs[0]}: holds no images; give it a subfolder of shots for each scene")
    for path, files in scenes.items():
        series: dict[Place, list[Slab]] = collections.defaultdict(list)
        for part in (part for parts in files for part in parts):
            series[_place(part, len(files) == 1)].append(part)
        if min(map(len, series.values()), default=0) < 2:
            raise FileError(
                f"{path}: holds fewer than two shots of its scene; add another exposure, or leave it out"
            )
        for place in list(series)[:: -(-len(series) // _POSITIONS)]:
            yield f"{path}" + f" at {place}" * (len(series) > 1), Frames(series[place])
