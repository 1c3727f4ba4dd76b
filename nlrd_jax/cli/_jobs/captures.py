"""The one capture of a file, by which a whole series can be restored."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from nlrd_jax._capture.record import Capture, joined
from nlrd_jax.cli._jobs.blurs import Search, Tell, middle_of_each_channel
from nlrd_jax.cli._jobs.settings import Settings
from nlrd_jax.io.files import open_images
from nlrd_jax.io.image import ReadOptions
from nlrd_jax.physics import Operator, PerChannel
from nlrd_jax.restoration._driver import Threads, calibrate


def _shared_operator(captures: list[Capture]) -> Operator:
    operators = [capture.contradicted or capture.operator for capture in captures]
    if all(operator.is_convolution for operator in operators):
        return PerChannel([operator.blurs[0] for operator in operators])
    first, *others = map(jax.tree.leaves, operators)
    if not all(all(map(np.array_equal, first, other)) for other in others):
        raise ValueError("one capture cannot hold a different operator for each channel; split the channels")
    return operators[0]


def capture_of_file(source: Path, settings: Settings, tell: Tell) -> Capture:
    """The capture of an image. A stack's is that of its middle plane, in each of its channels."""
    images = open_images(source, ReadOptions(settings.max_pixels, lazy=True))
    if len(images) > 1:
        raise ValueError(f"holds {len(images)} images, and a capture is of one; save it from a file with one")
    image = images[0].with_channel_axis(settings.channel_axis)
    if isinstance(settings.kernel, Search):
        settings = dataclasses.replace(settings, kernel=settings.kernel._replace(is_shared=True))
    parts, captures = settings.plan(image, tell, lambda *_: None).parts, []
    for index in middle_of_each_channel([part.source for part in parts]).values():
        executor = Threads(parts[index].reader(source), settings.workers or 2)
        captures.append(calibrate(dataclasses.replace(parts[index].job, is_file=False), executor).capture)
    if len(captures) > 1:
        if len(captures[0].noise) > 1:
            raise ValueError("has both channels and colours, and a capture is of one or the other; split it")
        return dataclasses.replace(joined(captures, _shared_operator(captures)), channel_axis=0)
    axis = None if len(captures[0].noise) == 1 else -1 if image.axes.endswith("S") else 0
    return dataclasses.replace(captures[0], channel_axis=axis)
