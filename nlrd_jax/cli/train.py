"""`nlrd train`."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from nlrd_jax.cli import _process, blurs, options, terminal

if TYPE_CHECKING:
    from nlrd_jax.core.model import Model
    from nlrd_jax.learning._data import Dataset
    from nlrd_jax.learning.fitting import FitResult


def scalar_parameters(model: object, names: Iterable[str]) -> str:
    """The named parameters in one line, if they are all single numbers."""
    values = {name: getattr(model, name) for name in names}
    are_numbers = all(isinstance(value, float) for value in values.values())
    return "  ".join(f"{name} {value:.4g}" for name, value in values.items() if are_numbers)


def _summarise(result: "FitResult", init: str, start: "Model", data: "Dataset", is_validation: bool) -> None:
    """Say what was learned, and what it gains."""
    from nlrd_jax.cli._training_files import held_out_gains
    from nlrd_jax.model_files import resolve

    recipe, others = (
        json.loads(result.model.provenance or "{}"),
        {init: start, "balanced": resolve("balanced")},
    )
    for line in str(result.errors or scalar_parameters(result.model, recipe["learn"])).splitlines():
        terminal.say(line)
    with terminal.progress("scoring"):
        gains, place = held_out_gains(result.model, list(others.values()), data, recipe, is_validation)
    for name, gain in zip(others, gains, strict=True):
        terminal.say(
            f"gain over {name}{', the default preset' * (name == 'balanced')}: {gain:+.2f} dB, on {place}"
        )
    if result.validation and round(gains[0], 2) < 0:
        # Validation knows a start that has a stopping rule only by a fixed number of its steps.
        terminal.complain(f"warning: {init} did better there than the new model; give more data or --steps")


def train(
    inputs: options.Inputs,
    output: Annotated[Path, Option("--output", "-o", help="The model file to write.")],
    kernel: options.PairKernel = None,
    capture: options.PairCapture = None,
    noise: options.PairNoise = None,
    observed: options.Observed = None,
    shots: Annotated[
        bool,
        Option(
            "--shots",
            help="The inputs are repeated exposures, with no ground truth. Each subfolder, or each file of "
            "several frames, is one scene. Without --kernel, the model learns only to denoise.",
        ),
    ] = False,
    unsupervised: Annotated[
        bool, Option("--unsupervised", help="The inputs are single degraded images with white noise.")
    ] = False,
    init: Annotated[
        str | None,
        Option(help="The preset or model file to start from. Default: paper, or balanced for shots."),
    ] = None,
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
        float | None,
        Option(help="Adam's peak rate. Default: 0.1 for a few parameters, else 0.003, or 0.01 for shots."),
    ] = None,
    loss: Annotated[str, Option(help="'log-mse', 'mse' or 'ssim'.")] = "log-mse",
    crop: Annotated[
        int | None,
        Option(min=8, help="The side of the random training crops. Default: 96, or less for shots."),
    ] = None,
    batch_size: Annotated[
        int | None, Option(min=1, help="Crops for each update. Default: 4, or 8 for shots.")
    ] = None,
    validation: Annotated[
        Path | None, Option(help="Other images like the inputs, on which the best model is chosen.")
    ] = None,
    validation_observed: Annotated[
        Path | None, Option(help="Their observations. Default: those of the same names in --observed.")
    ] = None,
    hold_out: Annotated[
        float | None,
        Option(help="Without --validation, the share of each image to validate on. Default: 0.125."),
    ] = None,
    patience: Annotated[
        int | None,
        Option(
            min=1, help="Stop after this many updates with no gain. Default: a quarter of them, at least 100."
        ),
    ] = None,
    error_bars: Annotated[
        bool,
        Option("--error-bars", help="Also give the standard errors and correlations of a few parameters."),
    ] = False,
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

    It learns from clean images, from pairs (--observed), from repeated exposures (--shots), or from single
    degraded images (--unsupervised). It validates on data that it holds out, and keeps the best model. A run
    that is interrupted resumes when the command is repeated. It leaves a loss log and a plot.

    \b
    Examples:
      nlrd train shots/ --shots -o microscope.npz
      nlrd train clean/ --observed blurred/ --kernel auto --init balanced -o mine.npz
      nlrd train clean/ --kernel disk:3 -o mine.npz --error-bars
    """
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
    if unsupervised + shots + bool(observed) > 1:
        raise ValueError("--observed, --shots and --unsupervised exclude each other; choose one")
    if validation_observed and not (validation and observed):
        raise ValueError("--validation-observed goes with --validation and --observed; give all three")
    of_file, kernel = (
        (kernel_select, kernel_background, kernel_corner),
        kernel or (["none"] if shots and not capture else None),
    )
    blur = blurs.parse_for_pairs(
        kernel, capture, *of_file, scale=scale, has_observations=bool(observed or shots)
    )
    stated = options.parse_noise(noise)
    _process.start_jax()
    from nlrd_jax.cli._jobs.blurs import downsampling
    from nlrd_jax.cli._training_files import Reading, differs_in_kernel
    from nlrd_jax.io.values import noise_in_linear_light
    from nlrd_jax.learning._checkpoints import saved_recipe
    from nlrd_jax.learning._logs import write_log
    from nlrd_jax.learning.fitting import HOLD_OUT, fit, starting_model
    from nlrd_jax.model_files import save

    # A run that an earlier release began goes on as it was set up: it held nothing out, and in format 1
    # it had periodic borders.
    saved, init = saved_recipe(checkpoint), init or ("balanced" if shots else "paper")
    is_earlier, boundary = bool(saved) and "hold_out" not in saved, saved.get("boundary", "open")
    hold_out = HOLD_OUT * (validation is None and not is_earlier) if hold_out is None else hold_out
    if patience is None and (validation or hold_out) and not is_earlier:
        patience = max(updates // 4, 100)
    stated = noise_in_linear_light(stated) if linear else stated
    reading = Reading(blur, stated, boundary, channel_axis, linear, shots, unsupervised, is_earlier)
    start = starting_model(init, checkpoint)
    if saved:
        terminal.say(f"resuming from {checkpoint}")
    if scale > 1 and kernel and differs_in_kernel(reading.dataset(inputs, observed), start, saved):
        # Earlier releases took an MTF to be that of the result's pixels.
        reading = reading._replace(
            kernel=downsampling(blurs.parse_kernel(kernel, *of_file), scale, found=False)
        )
    data, held_out = reading.dataset(inputs, observed), None
    if validation:
        held_out = reading.dataset(
            [validation], [validation_observed] if validation_observed else observed, data
        )
    with terminal.progress("checking the data"):
        for dataset in filter(None, (data, held_out)):
            list(dataset.usable())
    with terminal.progress("training") as progress:
        result = fit(
            start,
            data,
            learn=[name.strip() for name in learn.split(",")] if learn else None,
            steps=30 if steps is None and start.tol is not None else steps,
            updates=updates,
            learning_rate=learning_rate,
            loss="sure" if unsupervised else loss,
            batch_size=batch_size or (None if shots else 4),
            crop=crop or (None if shots else 96),
            boundary=boundary,
            validation=held_out,
            hold_out=hold_out,
            patience=patience,
            seed=seed,
            data_range="span",
            checkpoint=checkpoint,
            checkpoint_every=20,
            callback=lambda made, *_: progress(made, updates),
            error_bars=error_bars,
        )
    write_log(result, table, plot, overwrite=overwrite)
    save(result.model, output, overwrite=overwrite)
    checkpoint.unlink()
    if len(result.history) < updates:
        terminal.say(f"stopped after {len(result.history)} updates, since validation had stopped improving")
    _summarise(result, init, start, held_out or data, bool(held_out))
    terminal.say(f"wrote {output} ({result.model.steps} steps), {table} and {plot}")
