"""`nlrd train`."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Option

from nlrd_jax.cli import _process, batch, blurs, options, terminal


def scalar_parameters(model: object, names: Iterable[str]) -> str:
    """The named parameters that are single numbers, in one line."""
    values = {name: getattr(model, name) for name in names}
    return "  ".join(f"{name} {value:.4g}" for name, value in values.items() if isinstance(value, float))


def train(
    inputs: options.Inputs,
    output: Annotated[Path, Option("--output", "-o", help="The model file to write.")],
    kernel: options.Kernel,
    noise: options.PairNoise = None,
    observed: options.Observed = None,
    unsupervised: Annotated[
        bool, Option("--unsupervised", help="The inputs are degraded, and there is no ground truth.")
    ] = False,
    init: Annotated[str, Option(help="The preset or model file to start from.")] = "paper",
    learn: Annotated[
        str | None,
        Option(
            help="Parameters to learn, with commas. "
            "Default: lam,beta,alpha,gamma for the paper's model, else all."
        ),
    ] = None,
    steps: Annotated[
        int | None, Option(min=1, help="Solver steps. Default: the model's own, or 30 for 'paper'.")
    ] = None,
    updates: Annotated[int, Option(min=1, help="Optimiser updates.")] = 200,
    learning_rate: Annotated[
        float | None, Option(help="Adam's peak rate. Default: 0.1 for a few parameters, else 0.003.")
    ] = None,
    loss: Annotated[str, Option(help="'log-mse', 'mse' or 'ssim'.")] = "log-mse",
    crop: Annotated[int, Option(min=8, help="The side of the random training crops.")] = 96,
    batch_size: Annotated[int, Option(min=1, help="Crops for each update.")] = 4,
    validation: Annotated[
        Path | None, Option(help="Other images like the inputs, on which the best model is chosen.")
    ] = None,
    seed: options.Seed = 0,
    scale: options.Scale = 1,
    channel_axis: options.ChannelAxis = None,
    linear: options.Linear = False,
    kernel_select: options.KernelSelect = None,
    kernel_background: options.KernelBackground = None,
    kernel_corner: options.KernelCorner = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Learn a model.

    It learns from clean images, from pairs (--observed), or from degraded images (--unsupervised).
    A run that is interrupted resumes when the command is repeated. It leaves a loss log and a plot.

    \b
    Examples:
      nlrd train clean/ --kernel disk:3 -o mine.npz
      nlrd train clean/ --observed blurred/ --kernel psf.tif --init balanced -o mine.npz
    """
    from nlrd_jax.io import ImageFolder
    from nlrd_jax.io._atomic import check_writable

    table, plot, checkpoint = (
        output.with_name(output.stem + end) for end in (".loss.csv", ".loss.png", ".checkpoint")
    )
    for path in (output, table, plot):
        check_writable(path, overwrite)
    if output == checkpoint:
        raise ValueError(
            "the ending .checkpoint is taken by the run's checkpoint; end the model's name in .npz"
        )
    if unsupervised and observed:
        raise ValueError("--unsupervised and --observed exclude each other; choose one")
    blur = blurs.parse_kernel(kernel, kernel_select, kernel_background, kernel_corner, scale=scale)
    stated = options.parse_noise(noise)
    _process.start_jax()
    from nlrd_jax.cli._jobs.blurs import downsampling
    from nlrd_jax.cli._training_files import TrainingFiles
    from nlrd_jax.io.values import noise_in_linear_light
    from nlrd_jax.learning._checkpoints import saved_recipe
    from nlrd_jax.learning._logs import write_log
    from nlrd_jax.learning.fitting import fit, starting_model
    from nlrd_jax.model_files import save

    stated = noise_in_linear_light(stated) if linear else stated

    # Runs saved in format 1 trained on clean images with periodic borders.
    boundary = saved_recipe(checkpoint).get("boundary", "open")

    def files(paths: list[Path]) -> TrainingFiles:
        folder = functools.partial(
            ImageFolder, ndim=blurs.axes_of(blur) or 2, channel_axis=channel_axis, linear=linear
        )
        given = folder(paths)
        if unsupervised:
            return TrainingFiles(None, given, blur, stated, boundary, linear)
        observations = observed and folder([batch.observation_of(path, observed) for path in given.paths])
        if observations and len(set(observations.paths)) < len(given):
            raise ValueError(
                "several clean images share one degraded file; give --observed a folder with one for each"
            )
        return TrainingFiles(given, observations or None, blur, stated, boundary, linear)

    start, data = starting_model(init, checkpoint), files(inputs)
    if scale > 1 and data.differs_in_kernel(start, saved_recipe(checkpoint)):
        # Earlier releases took an MTF to be that of the result's pixels, and their runs go on so.
        unscaled = blurs.parse_kernel(kernel, kernel_select, kernel_background, kernel_corner)
        blur = downsampling(unscaled, scale, found=False)
        data = files(inputs)
    held_out = None if validation is None else files([validation])
    names = [name.strip() for name in learn.split(",")] if learn else start.learned or tuple(start.ranges)
    if checkpoint.exists():
        terminal.say(f"resuming from {checkpoint}")
    with terminal.progress("training") as progress:
        result = fit(
            start,
            data,
            learn=names,
            steps=30 if steps is None and start.tol is not None else steps,
            updates=updates,
            learning_rate=learning_rate,
            loss="sure" if unsupervised else loss,
            batch_size=batch_size,
            crop=crop,
            boundary=boundary,
            validation=held_out,
            seed=seed,
            data_range="span",
            checkpoint=checkpoint,
            checkpoint_every=20,
            callback=lambda made, *_: progress(made, updates),
        )
    write_log(result, table, plot, overwrite=overwrite)
    save(result.model, output, overwrite=overwrite)
    checkpoint.unlink()
    if line := scalar_parameters(result.model, names):
        terminal.say(line)
    if not unsupervised:
        gain, count = (held_out or data).gain(start, result.model)
        kind = "validation" if held_out else "training"
        terminal.say(f"gain over {init}: {gain:+.2f} dB, on {count} of the {kind} images")
    terminal.say(f"wrote {output} ({result.model.steps} steps), {table} and {plot}")
