"""`nlrd degrade`."""

import dataclasses
import zlib
from fractions import Fraction
from pathlib import Path
from typing import Annotated

from typer import Option

from nlrd_jax.cli import batch, blurs, options, terminal


def degrade(
    inputs: options.Inputs,
    output: options.Output,
    kernel: options.Kernel,
    noise: Annotated[
        str | None, Option(help=f"The noise: {options.NOISE_FORMS}. Default: 3/255 of full scale.")
    ] = None,
    seed: options.Seed = 0,
    scale: options.Scale = 1,
    boundary: options.Boundary = "open",
    channel_axis: options.ChannelAxis = None,
    linear: options.Linear = False,
    floats: options.Floats = False,
    kernel_select: options.KernelSelect = None,
    kernel_background: options.KernelBackground = None,
    kernel_corner: options.KernelCorner = None,
    max_pixels: options.MaxPixels = 2**31,
    overwrite: options.Overwrite = False,
) -> None:
    """Blur images and add seeded noise, to make test or training data.

    \b
    Example:
      nlrd degrade clean/ -o blurred/ --kernel motion:20,60 --noise 3
    """
    import numpy as np

    from nlrd_jax import io
    from nlrd_jax._numerics.pytrees import unchecked_copy
    from nlrd_jax.cli._jobs.blurs import blurs_of
    from nlrd_jax.degradation import default_noise, degrade_bands
    from nlrd_jax.io._atomic import check_writable
    from nlrd_jax.io._regrid import regridded, regridding_of
    from nlrd_jax.io.files import in_memory
    from nlrd_jax.io.values import slabs, with_pixels

    stated = options.parse_noise(noise)
    targets = batch.destinations(inputs, output)
    blur = blurs.parse_kernel(kernel, kernel_select, kernel_background, kernel_corner, scale=scale)

    def work(source: Path) -> None:
        check_writable(targets[source], overwrite)
        rng = np.random.default_rng([seed, zlib.crc32(ascii(source.stem).encode())])
        results, clipped = [], 0
        for image in io.read_images(source, max_pixels=max_pixels):
            image = image.with_channel_axis(channel_axis)
            change = regridding_of(image, Fraction(1, scale))
            camera = blur if scale == 1 else unchecked_copy(blur, holds_edges=change.holds_edges)
            parts = list(slabs(image, blurs.axes_of(camera), linear=linear, floats=floats))
            result = in_memory(regridded(image, change))
            pixels = result.pixels.astype(parts[0].dtype)
            with terminal.progress(source.name) as progress:
                for done, (slab, own) in enumerate(
                    zip(parts, blurs_of(camera, parts, terminal.say), strict=True), 1
                ):
                    clean, whole = slab.read(), [slice(None)] * len(slab.shape)
                    sigma = default_noise(clean, image.full_scale) if stated is None else stated
                    pixels[slab.index], count = dataclasses.replace(slab, image=result).encode(
                        degrade_bands(clean, own.blur, sigma, rng, boundary), whole
                    )
                    clipped += count
                    progress(done, len(parts))
            results.append(with_pixels(result, pixels, floats))
        io.write_image(targets[source], results, overwrite=overwrite)
        batch.report_written(targets[source], clipped / sum(image.pixels.size for image in results))

    batch.finish(batch.attempt_each(targets, work))
