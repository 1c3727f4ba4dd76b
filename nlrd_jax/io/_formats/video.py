"""Video, through PyAV. It can only be read, a frame at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nlrd_jax.errors import require
from nlrd_jax.io.image import Image, ReadOptions, Refusal

ENDINGS = (".avi", ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".ser")
# A file of one of these names may not stand for a playlist, which could open others.
_CONTAINERS = {"format_whitelist": "avi,mov,matroska,ser"}


class Video:
    """The frames of a file. Reading them in order is quickest, since going back starts again."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.position = path, -1
        with self._opened() as file:
            if not file.streams.video:
                raise Refusal("holds no video; check that it is the right file")
            stream = file.streams.video[0]
            options.check_size((stream.height, stream.width, 3))
            self.count = sum(bool(packet.size) and not packet.is_discard for packet in file.demux(stream))
        self.frames, self.frame = self._decoded(), None

    def _opened(self) -> Any:
        return require("av", "video", "A video").open(str(self.path.absolute()), options=_CONTAINERS)

    def _decoded(self) -> Iterator[Any]:
        with self._opened() as file:
            yield from file.decode(video=0)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Image:
        if index < self.position:
            self.frames, self.position = self._decoded(), -1
        while self.position < index:
            self.frame, self.position = next(self.frames, None), self.position + 1
        if (frame := self.frame) is None:
            raise ValueError(f"it ends before frame {index + 1}")
        if frame.format.is_bayer:
            frame = frame.reformat(format="rgb48le")
        is_deep, is_gray = frame.format.components[0].bits > 8, frame.format.name.startswith("gray")
        pixels = frame.to_ndarray(format=(("rgb24", "rgb48le"), ("gray", "gray16le"))[is_gray][is_deep])
        if frame.format.has_palette and np.all(pixels == pixels[..., :1]):
            pixels = pixels[..., 0]
        return Image.plain(np.rot90(pixels, round(frame.rotation / 90)))
