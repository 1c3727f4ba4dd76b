"""Small scenes whose captures, as a release saved them, are kept under `tests/samples`.

`python -m tests.released.captures VERSION` writes today's captures and their scores.
"""

import json
import sys
import warnings

import numpy as np

import nlrd_jax as nlrd
from nlrd_jax import kernels, physics
from tests.released.record import SAMPLES

KERNEL = kernels.disk(2)
COLOUR = nlrd.samples.load("chelsea", colour=True)[70:182, 120:232]
GRAY = COLOUR.mean(-1)


def shot(clean, kernel, noise=2):
    axis = -1 if clean.ndim == 3 else None
    return nlrd.degrade(clean, kernel, noise=noise, boundary="open", channel_axis=axis)


def encoded():
    image = 255 * (shot(255 * (COLOUR / 255) ** 2.2, KERNEL, 0.5).clip(0) / 255) ** (1 / 2.2)
    return COLOUR, image.round(), KERNEL, {"channel_axis": -1, "tone_curve": "srgb"}


def stars():
    sky, kernel = np.full((112, 112), 300.0), kernels.gaussian(1.6)
    sky[12::22, 12::22] += np.geomspace(2e3, 5e4, 25).reshape(5, 5)
    return shot(sky, kernels.gaussian(0.8), 0), shot(sky, kernel, nlrd.Noise(3, 1)), kernel, {}


def focus_map():
    image = shot(GRAY, physics.Defocus([[0.0], [4.0]]), 1)
    return GRAY, image, nlrd.estimate_focus(image), {}


def per_channel():
    lens = physics.PerChannel([KERNEL, None, kernels.gaussian(1.2)])
    return COLOUR, shot(COLOUR, lens), lens, {}


# Each gives the ground truth, the image, its blur and the options of `estimate_capture`.
SCENES = {
    "narrowed": lambda: (GRAY, shot(GRAY, KERNEL), kernels.gaussian(3), {}),
    "encoded": encoded,
    "stars": stars,
    "focus-map": focus_map,
    "per-channel": per_channel,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, scores = SAMPLES / f"captures-v{sys.argv[1]}", {}
    for name, scene in SCENES.items():
        clean, image, kernel, options = scene()
        nlrd.save(capture := nlrd.estimate_capture(image, kernel, **options), folder / f"{name}.npz")
        scores[name] = round(float(nlrd.psnr(nlrd.restore(image, capture), clean)), 2)
    (folder / "psnr.json").write_text(json.dumps(scores, indent=2) + "\n")
