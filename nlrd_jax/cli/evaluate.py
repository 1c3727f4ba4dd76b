"""`nlrd evaluate`."""

import csv
import json
import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from nlrd_jax.cli import _process, batch, blurs, options, terminal
from nlrd_jax.io._text import cell, printable

_FIELDS = ("image", "model", "psnr", "ssim")
_PICTURE_ROWS = 6


def _write_table(path: Path, rows: list[dict[str, Any]], overwrite: bool) -> None:
    from nlrd_jax.io._atomic import atomic

    with (
        atomic(path, overwrite=overwrite) as partial,
        partial.open("w", encoding="utf-8", newline="") as stream,
    ):
        if path.suffix.lower() == ".json":
            # JSON has no infinity, which is the PSNR of a perfect result.
            plain = [
                {k: None if isinstance(x, float) and not math.isfinite(x) else x for k, x in row.items()}
                for row in rows
            ]
            json.dump(plain, stream, indent=2)
        else:
            lines = [[cell(x) if isinstance(x, str) else round(x, 4) for x in row.values()] for row in rows]
            csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC).writerows([_FIELDS, *lines])


def _print_table(rows: list[dict[str, Any]]) -> None:
    means = []
    for model in dict.fromkeys(row["model"] for row in rows):
        own = [row for row in rows if row["model"] == model]
        means.append(
            {"image": "mean", "model": model}
            | {key: sum(r[key] for r in own) / len(own) for key in _FIELDS[2:]}
        )
    widths = [max(len(printable(row[key])) for row in rows + means) + 2 for key in _FIELDS[:2]]
    terminal.say(f"{'image':{widths[0]}} {'model':{widths[1]}} {'PSNR':>6}  {'SSIM':>6}")
    for row in rows + means:
        names = " ".join(
            f"{printable(row[key]):{width}}" for key, width in zip(_FIELDS, widths, strict=False)
        )
        terminal.say(f"{names} {row['psnr']:6.2f}  {row['ssim']:6.4f}")


def evaluate(
    inputs: options.Inputs,
    kernel: options.PairKernel = None,
    capture: options.PairCapture = None,
    model: Annotated[
        list[str] | None,
        Option("--model", "-m", help="A preset or model file; repeat to compare. Default: balanced."),
    ] = None,
    noise: options.PairNoise = None,
    observed: options.Observed = None,
    output: Annotated[
        list[Path] | None,
        Option("--output", "-o", help="A .csv or .json table, or a .png picture; repeat for several."),
    ] = None,
    boundary: options.Boundary = "open",
    seed: options.Seed = 0,
    channel_axis: options.ChannelAxis = None,
    linear: options.Linear = False,
    kernel_select: options.KernelSelect = None,
    kernel_background: options.KernelBackground = None,
    kernel_corner: options.KernelCorner = None,
    max_pixels: options.MaxPixels = 2**31,
    overwrite: options.Overwrite = False,
) -> None:
    """Score models against clean images.

    They are degraded here, unless --observed gives their observations. The clean image is then
    registered to its observation, and brought to its units.

    \b
    Example:
      nlrd evaluate clean/ --kernel disk:3 -m fast -m mine.npz -o scores.csv
    """
    from nlrd_jax.io._atomic import check_writable

    for path in output or ():
        if path.suffix.lower() not in (".csv", ".json", ".png"):
            raise ValueError(f"{path}: is not a kind of report; end its name in .csv, .json or .png")
        check_writable(path, overwrite)
    of_file = kernel_select, kernel_background, kernel_corner
    blur = blurs.parse_for_pairs(kernel, capture, *of_file, has_observations=bool(observed))
    stated = options.parse_noise(noise)
    _process.start_jax()
    import numpy as np

    import nlrd_jax as nlrd
    from nlrd_jax.degradation import default_noise, degrade_bands, value_range
    from nlrd_jax.io import _figures as pictures
    from nlrd_jax.io.files import image_paths
    from nlrd_jax.io.folder import read_bands
    from nlrd_jax.io.values import noise_in_linear_light
    from nlrd_jax.learning._pairs import link_pair
    from nlrd_jax.metrics import scores
    from nlrd_jax.model_files import resolve

    models = {name: resolve(name) for name in model or ["balanced"]}
    sources, layout = (
        image_paths(inputs),
        (blurs.axes_of(blur) or 2, channel_axis, max_pixels, linear),
    )
    stated = noise_in_linear_light(stated) if linear else stated
    rows: list[dict[str, Any]] = []
    gallery: list[list[pictures.Panel]] = []

    partners = batch.observations(inputs, observed) if observed else {}

    def as_shot(source: Path, clean: np.ndarray, type_scale: float) -> tuple[Any, ...]:
        """The observation, the truth in its frame and units, their type's full scale, and the blur."""
        if isinstance(partner := partners[source], ValueError):
            raise partner
        degraded, own_scale = read_bands(partner, *layout)
        if degraded.shape != clean.shape:
            raise ValueError(f"has shape {clean.shape} but its observation {degraded.shape}; crop them alike")
        pair = nlrd.Pair(degraded, clean, blur, channel_axis=0)
        if not (links := link_pair(pair, str(source), boundary)):
            raise ValueError("has no values to score against; leave it out")
        ((kernel, found, _),), truth = links, links[0].truth(links[0].sides(pair))
        truth[np.isin(degraded, found.fills[0] if found else ())] = np.nan
        return degraded, truth, own_scale if found and (found.gain != 1).any() else type_scale, kernel

    def work(source: Path) -> None:
        progress(sources.index(source), len(sources))
        (clean, type_scale), sigma = read_bands(source, *layout), stated
        if observed:
            degraded, clean, type_scale, own = as_shot(source, clean, type_scale)
        else:
            own, rng = blur, np.random.default_rng([seed, sources.index(source)])
            sigma = default_noise(clean, type_scale) if stated is None else stated
            degraded = degrade_bands(clean, own, sigma, rng, boundary)
        scale = value_range(clean, type_scale)
        images = [("degraded", degraded)] + [
            (name, nlrd.restore(degraded, own, model=chosen, noise=sigma, boundary=boundary, channel_axis=0))
            for name, chosen in models.items()
        ]
        truth = np.where(np.isnan(degraded), np.nan, clean)
        found = [
            dict(zip(_FIELDS, (source.name, name, *scores(x, truth, scale)), strict=True))
            for name, x in images
        ]
        rows.extend(found)
        if len(gallery) < _PICTURE_ROWS:
            captions = [[source.name]] + [[str(row["model"]), f"{row['psnr']:.2f} dB"] for row in found]
            black = 0 if scale == type_scale else np.nanmin(clean)
            grays = [(x.mean(0) - black) * (255 / scale) for x in (clean, *(x for _, x in images))]
            gallery.append(
                [(c, x[len(x) // 2] if x.ndim == 3 else x) for c, x in zip(captions, grays, strict=True)]
            )

    with terminal.progress("evaluating") as progress:
        failures = batch.attempt_each(sources, work)
    if rows:
        _print_table(rows)
        for path in output or ():
            if path.suffix.lower() == ".png":
                pictures.save_figure(pictures.panels(gallery), path, overwrite=overwrite)
            else:
                _write_table(path, rows, overwrite)
    batch.finish(failures)
