"""Every method on every image and kernel."""

from collections.abc import Mapping, Sequence

import numpy as np

from nlrd_jax import samples
from nlrd_jax.degradation import degrade
from nlrd_jax.io import _figures as pictures
from nlrd_jax.restoration.api import restore
from nlrd_jax.study._experiments import Finding, captioned, quality
from nlrd_jax.study._images import KERNELS

_COLUMNS = 6
_PICTURED_IMAGES = 6


def comparison(images: Mapping[str, np.ndarray], methods: Sequence[str]) -> Finding:
    """Scores at σ = 3, and a zoomed crop of each image under one of the kernels in turn."""
    rows, figures = [], []
    for seed, (name, clean) in enumerate(images.items()):
        for number, (blur, kernel) in enumerate(KERNELS.items()):
            f = degrade(clean, kernel, seed=seed)
            results = {"degraded": f} | {
                method: restore(f, kernel, model=method, noise=3, boundary="periodic", data_range=255)
                for method in methods
            }
            rows += [
                {"image": name, "kernel": blur, "method": method} | quality(u, clean)
                for method, u in results.items()
            ]
            if number == seed % len(KERNELS) and seed < _PICTURED_IMAGES:
                whole = [
                    ([name, f"{blur} blur"], clean),
                    *(captioned(method, u, clean) for method, u in results.items()),
                ]
                # Off centre, where the hybrid's texture meets its smooth ground.
                side = min(clean.shape)
                crops = [
                    (caption, samples.centre(np.asarray(u)[:, : side // 2], side // 3))
                    for caption, u in whole
                ]
                figures.append(
                    pictures.panels([crops[i : i + _COLUMNS] for i in range(0, len(crops), _COLUMNS)], 2.0)
                )
    return Finding("Comparison at σ = 3", rows, figures)


def summary(finding: Finding) -> Finding:
    """Each method's mean PSNR for each kernel and overall, and its mean SSIM, best first."""
    rows = []
    for method in dict.fromkeys(row["method"] for row in finding.rows):
        own = [row for row in finding.rows if row["method"] == method]
        by_kernel = {
            blur: round(float(np.mean([r["psnr"] for r in own if r["kernel"] == blur])), 2)
            for blur in KERNELS
        }
        overall = {
            key: round(float(np.mean([r[key] for r in own])), digits)
            for key, digits in (("psnr", 2), ("ssim", 3))
        }
        rows.append({"method": method} | by_kernel | overall)
    return Finding("Mean scores", sorted(rows, key=lambda row: -row["psnr"]), [])
