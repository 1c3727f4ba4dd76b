"""Public-domain and CC0 pictures that ship inside scikit-image. Nothing is downloaded."""

import numpy as np

TRAINING = (
    "astronaut",
    "brick",
    "chelsea",
    "coffee",
    "grass",
    "hubble_deep_field",
    "immunohistochemistry",
    "retina",
    "rocket",
    "text",
)
# No shipped model was trained on these, so they are fair for the demo, the study and the tests.
HELD_OUT = ("camera", "coins", "gravel")


def load(name: str, *, colour: bool = False) -> np.ndarray:
    """A sample picture as float64 on the 0-255 scale; gray unless `colour` is set."""
    from skimage import color, data

    if name not in TRAINING + HELD_OUT:
        raise ValueError(f"unknown sample {name!r}; choose from {', '.join(TRAINING + HELD_OUT)}")
    image = getattr(data, name)().astype(np.float64)
    return image if colour or image.ndim == 2 else color.rgb2gray(image)


def centre(image: np.ndarray, size: int) -> np.ndarray:
    """The central square of at most `size` pixels a side."""
    top, left = (max(n - size, 0) // 2 for n in image.shape[:2])
    return image[top : top + size, left : left + size]
