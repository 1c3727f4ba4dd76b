"""The parts of a capture as a chart."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlrd_jax import kernels
from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.shapes import Shape
from nlrd_jax.cli._report.preview import draw_blur
from nlrd_jax.cli._report.views import data_address


def _noise(axes: Axes, capture: Capture) -> None:
    for band, (noise, low, high) in enumerate(
        zip(capture.noise, capture.levels.low, capture.levels.high, strict=True)
    ):
        levels = np.linspace(low, high, 100)
        axes.plot(levels, np.sqrt(noise.variance(levels)) + 0 * levels, label=f"channel {band + 1}")
    axes.set(
        title="The noise",
        xlabel="intensity",
        ylabel="standard deviation",
        ylim=(0, 1.2 * axes.get_ylim()[1]),
    )
    if 1 < len(capture.noise) <= 6:
        axes.legend()


def _points(axes: Axes, points: np.ndarray, shape: Shape) -> None:
    axes.plot(points[:, -1], points[:, -2], "o", fillstyle="none")
    axes.set(
        title=f"The {len(points)} points that were used", xlim=(0, shape[-1]), ylim=(shape[-2], 0), aspect=1
    )


def chart(capture: Capture, shape: Shape, points: np.ndarray) -> str:
    """The blur, the noise against intensity, and where the PSF was measured, as an address."""
    is_volume, has_points = len(shape) == 3, len(points) > 0
    figure = Figure(figsize=(3.6 * (2 + is_volume + has_points), 3.2), layout="constrained")
    panels = iter(figure.subplots(1, 2 + is_volume + has_points))
    image = draw_blur(axes := next(panels), capture.operator, shape)
    if capture.operator.has_focus:
        figure.colorbar(image, label="radius in pixels")
    axes.set_title("The blur")
    if is_volume:
        kernel = kernels.trimmed(np.asarray(capture.operator.blurs[0]))
        (axes := next(panels)).imshow(kernel.max(1).clip(0) ** 0.5, cmap="magma")
        axes.set_title("From the side")
    _noise(next(panels), capture)
    if has_points:
        _points(next(panels), points, shape)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=80, metadata={"Software": None})
    return data_address("png", buffer.getvalue())
