"""The README's picture: `nlrd restore photo.jpg` on a held-out photograph, blurred as a camera blurs."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image
from scipy import ndimage

import nlrd_jax as nlrd
from benchmarks.blind import aligned_psnr
from nlrd_jax import cli
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax.io import _figures as pictures


def take(clean, path):
    """The shake acts on light. Noise, the tone curve, clipping and compression follow."""
    curve, exif = ToneCurve("srgb", 255.0), Image.Exif()
    light = ndimage.convolve(curve.decode(clean), nlrd.kernels.shake(25, seed=7))
    light = nlrd.degrade(light, None, noise=nlrd.Noise(0.2, 0.05))
    exif[ExifTags.Base.Make], exif[ExifTags.Base.Model] = "nlrd-jax", "simulated camera"
    Image.fromarray(curve.encode(light.clip(0, 255)).round().astype(np.uint8)).save(
        path, quality=92, exif=exif
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the file to write")
    target, clean = parser.parse_args().picture, np.asarray(nlrd.samples.load("camera"), float)
    with tempfile.TemporaryDirectory() as folder:
        take(clean, photo := Path(folder, "photo.jpg"))
        cli.main(["restore", str(photo)])
        images = {path.name: np.asarray(Image.open(path)) for path in sorted(Path(folder).iterdir())}
    row = [([f"{name}, {aligned_psnr(image, clean):.1f} dB"], image) for name, image in images.items()]
    row.append((["the scene"], clean))
    details = [([], image[70:250, 160:340]) for _, image in row]
    pictures.save_figure(pictures.panels([row, details], 3.4), target, overwrite=True)
