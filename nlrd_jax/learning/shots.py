"""`Shots`: training data with no ground truth."""

import dataclasses
from collections.abc import Sequence

from numpy.typing import ArrayLike

from nlrd_jax._capture.record import Capture
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import NoiseLike


@dataclasses.dataclass(frozen=True)
class Shots:
    """Two or more exposures of one scene, or the frames of a time series, in any units.

    `fit` restores one frame, blurs the result, and compares it with a neighbouring frame: `‖K u(f₁) - f₂‖²`.
    Since their noise is independent, that differs from the true error by a constant (Lehtinen et al. 2018).
    Within a frame the noise may be correlated. A pattern that all frames share is taken for the scene.

    Attributes:
        frames: A sequence of images, or an array with the exposures along its first axis.
        kernel: Their blur, an operator from `physics`, or a `Capture`. None learns only to denoise, and
            "auto" finds the blur as `restore` does.
        channel_axis: The axis of one frame that holds colour or bands, if any.
        noise: As for `restore`. None estimates it.
        name: What messages call it. The default is its place in the data.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean = nlrd.samples.load("camera")[120:168, 220:268]
        >>> frames = [nlrd.degrade(clean, None, noise=20, seed=seed) for seed in (1, 2)]
        >>> result = nlrd.fit("tv", [nlrd.Shots(frames, None)], steps=5, updates=20, find_defects=False)
        >>> bool(result.validation[20] < result.validation[0])
        True
    """

    frames: Sequence[ArrayLike] | ArrayLike
    kernel: Blur | Capture | str = None
    channel_axis: int | None = None
    _: dataclasses.KW_ONLY
    noise: NoiseLike | None = None
    name: str | None = None
