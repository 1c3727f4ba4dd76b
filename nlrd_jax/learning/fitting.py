"""`fit`: its options, its defaults and its result."""

import dataclasses
import functools
import json
import warnings
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
import optax

from nlrd_jax._apply.selection import can_dispatch, specialist, stand_in, without_dispatch
from nlrd_jax._estimate import request
from nlrd_jax._numerics.devices import mesh_of
from nlrd_jax._numerics.pytrees import is_array
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.degradation import Pair
from nlrd_jax.errors import DataWarning
from nlrd_jax.io._atomic import PathLike, check_writable
from nlrd_jax.learning import _fingerprints, _losses
from nlrd_jax.learning._checkpoints import Run, saved_recipe
from nlrd_jax.learning._constraints import unconstrain
from nlrd_jax.learning._data import Dataset, Degrader, Item, as_dataset
from nlrd_jax.learning._examples import Example, Source
from nlrd_jax.learning._loop import Loop, with_learned
from nlrd_jax.learning._objective import Objective
from nlrd_jax.learning._updates import are_few, default_state, updater
from nlrd_jax.learning.error_bars import ParameterErrors, parameter_errors
from nlrd_jax.learning.shots import Shots
from nlrd_jax.model_files import predecessor, resolve
from nlrd_jax.physics._borders import check_boundary

VALIDATION_STREAM = 2**31
HOLD_OUT = 0.125
_BATCH = 8
# Up to this many examples in all, careful compiling takes longer than it saves.
_BRIEF = 300
# By the number of axes, the crop and the batch size for shots. These crops fill their padded grids.
_FOR_SHOTS = {1: (2048, _BATCH), 2: (71, _BATCH), 3: (24, 4)}


@dataclasses.dataclass(frozen=True)
class FitResult:
    """What `fit` returns.

    Attributes:
        model: The best model in validation, which may be the start; or the last, if there is no validation.
        history: The training loss before each update.
        validation: The validation loss, by the number of updates made.
        skipped: How many updates were dropped because their loss or gradient was not valid.
        errors: The parameters' standard errors and correlations, if `error_bars` asked for them.
    """

    model: Model
    history: np.ndarray
    validation: dict[int, float]
    skipped: int
    errors: ParameterErrors | None = None


def starting_model(model: Model | PathLike, checkpoint: PathLike | None) -> Model:
    """A run that began from a preset's earlier model goes on from that one."""
    was_bank = isinstance(model, str) and saved_recipe(checkpoint).get("model") == "FilterBank"
    return resolve(f"{model}-1" if was_bank and model in ("balanced", "best") else model)


def fit(
    model: Model | PathLike,
    data: Iterable[Item] | Dataset,
    *,
    degradation: Degrader | None = None,
    learn: Sequence[str] | None = None,
    steps: int | None = None,
    updates: int = 200,
    optimizer: optax.GradientTransformation | None = None,
    learning_rate: float | None = None,
    loss: str | _losses.Loss = "mse",
    batch_size: int | None = None,
    crop: int | None = None,
    boundary: str = "periodic",
    validation: Iterable[Item] | Dataset | None = None,
    hold_out: float | None = None,
    patience: int | None = None,
    validate_every: int = 20,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 50,
    devices: Sequence[jax.Device] | None = None,
    callback: Callable[..., object] | None = None,
    data_range: float | str | None = None,
    nonnegative: bool | None = None,
    find_defects: bool = True,
    error_bars: bool = False,
) -> FitResult:
    """Learn a model's parameters by gradient descent through the stages of `apply`.

    It minimises the mean of `loss(apply(model, observed, capture), clean)` over the data. For `Shots`,
    the result is blurred again, and another shot takes the place of `clean`.

    Args:
        model: Where to start: a model, a preset's name or a model file.
        data: `Pair`s, `Shots`, or clean images if there is a `degradation`. Sizes may differ. A lazy
            sequence, such as `io.ImageFolder`, is indexed only when needed. A generator is drawn from a
            batch at a time, and may be endless.
        degradation: A function `(clean, numpy_generator) -> Pair`, such as a `Degradation`.
        learn: The parameters to learn. The default for `NLRD` is `lam`, `beta`, `alpha` and `gamma`,
            and for the other shipped models all that matter.
        steps: The solver's step count, which is kept in the result. The default is the model's.
        updates: The number of optimiser updates.
        optimizer: Any first-order optax optimiser. It sees logarithms or logits of bounded parameters.
        learning_rate: The peak rate of the default optimiser, Adam with a cosine decay. The default is
            0.1 for a few parameters. For many it is 0.003, or 0.01 on shots.
        loss: "mse", "log-mse", "ssim", a function `(restored, clean) -> scalar`, or "sure", which
            needs no clean images.
        batch_size: Examples for each update. The default is all of them, up to 8; or 8 crops of shots.
        crop: Train on random crops of this size. The default is whole images, but small crops of shots.
        boundary: Whether whole images wrap around ("periodic") or not ("open"). Shots never do.
        validation: Items like those of `data`, used whole, on which the best model is chosen.
        hold_out: Validate instead on this share of each image, in scattered cells that the loss leaves out.
            The default is an eighth for shots without `validation`, and otherwise nothing.
        patience: Stop after this many updates without a better validation loss. If data is held out, or is
            shots, the default is a quarter of the updates, and at least five validations. Otherwise it is
            never to stop.
        validate_every: Updates between validations.
        seed: Fixes the batches, the crops and the noise.
        checkpoint: A file to save the run to, and to resume from if it exists.
        checkpoint_every: Updates between checkpoints.
        devices: The devices to split each batch over. The default is all, in every process.
        callback: Called as `callback(updates_made, loss, model)` after each update. If it has a parameter
            named `validation`, that gets the validation loss, or None between validations. Raising
            `StopIteration` ends the run, which then returns its result so far.
        data_range: Full scale, as for `restore`. "span" stretches each image's values to 0-255. None does
            so too, unless they are on that scale already; `restore` then does the same for this model.
        nonnegative: As for `restore`.
        find_defects: As for `restore`.
        error_bars: Also estimate the parameters' standard errors, which must be single numbers.

    Warns:
        DataWarning: With each correction of a pair, for what is passed over, and if nothing beat the start.

    Raises:
        ValueError: For a pair of different scenes, or with its sides swapped.
        DivergenceError: If no update had a finite loss and gradient.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean, kernel = 100 + 100 * np.tri(24), nlrd.kernels.disk(2)
        >>> pair = nlrd.Pair(nlrd.degrade(clean, kernel), clean, kernel)
        >>> result = nlrd.fit(nlrd.NLRD(), [pair], steps=10, updates=20)
        >>> bool(result.history[-1] < result.history[0]), result.model.steps
        (True, 10)
    """
    given, saved = starting_model(model, checkpoint), saved_recipe(checkpoint)
    _check(loss, learning_rate, optimizer, data_range, hold_out, validation)
    counts = {"updates": updates, "validate_every": validate_every, "checkpoint_every": checkpoint_every}
    optional = {"batch_size": batch_size, "crop": crop, "patience": patience}
    for name, count in (counts | {name: x for name, x in optional.items() if x is not None}).items():
        check_count(name, count)
    check_count("seed", seed, 0)
    check_boundary(boundary)

    # Earlier releases read a generator to its end, and their runs go on so.
    ahead = None if saved.get("images") else max(batch_size or 0, _BATCH)
    dataset = as_dataset("data", data, degradation, boundary, ahead)
    first = dataset[index := next(dataset.usable())]
    has_shots, size = isinstance(first, Shots), batch_size or min(len(dataset), _BATCH)
    if isinstance(first, Pair) and first.clean is None and loss != "sure":
        raise ValueError(_losses.NO_TRUTH)
    if isinstance(first, Shots):
        usual_crop, usual_size = _FOR_SHOTS[len(dataset.links(index)[0].sides(first).shape)]
        crop, size = crop or usual_crop, batch_size or usual_size
    hold_out = HOLD_OUT * (has_shots and validation is None) if hold_out is None else hold_out
    is_guarded = has_shots or hold_out > 0
    if patience is not None and validation is None and not hold_out:
        raise ValueError("patience needs a validation loss; give validation or hold_out too")
    if patience is None and is_guarded:
        patience = max(updates // 4, 5 * validate_every)

    full_scale = None if isinstance(data_range, str) else data_range
    description = request.Options(data_range=full_scale, nonnegative=nonnegative, find_defects=find_defects)
    source = Source(dataset, crop, given, description, hold_out=hold_out)
    if is_guarded and learn is None:
        given = _doing_the_work(given, source, seed)
    if saved and (earlier := predecessor(given)) and _fingerprints.of_weights(earlier) == saved["start"]:
        given = earlier
    start = given.replace(keeps_levels=data_range is None)
    start = source.model = start if steps is None else start.replace(steps=steps, tol=None)
    check_count("steps", start.steps)
    names = (
        [learn] if isinstance(learn, str) else list(start.learned or start.ranges if learn is None else learn)
    )
    free = jax.device_get(unconstrain(start, names))
    if error_bars and not all(is_array(x) and x.ndim == 0 for x in free.values()):
        raise ValueError("error bars are for parameters that are single numbers; name a few with learn=[...]")

    recipe = {
        "model": type(start).__name__,
        "start": _fingerprints.of_weights(start),
        "learn": names,
        "steps": int(start.steps),
        "updates": int(updates),
        "optimizer": "default" if optimizer is None else "custom",
        "learning_rate": learning_rate and float(learning_rate),
        "loss": loss if isinstance(loss, str) else "custom",
        "images": None if dataset.is_stream else len(dataset),
        "batch_size": int(size),
        "crop": crop and int(crop),
        "boundary": boundary,
        "seed": int(seed),
        "data_range": data_range if data_range is None or data_range == "span" else float(data_range),
        "nonnegative": nonnegative,
        "find_defects": bool(find_defects),
        "hold_out": float(hold_out),
    }
    validator = None
    if validation is not None:
        validator = Source(
            as_dataset("validation", validation, degradation, boundary), None, start, description
        )
    rate = float(learning_rate or (0.1 if are_few(free) else 0.01 if has_shots else 0.003))
    state = optimizer.init(free) if optimizer else default_state(free)
    run, identity = Run(free, state, free, free, state), {}
    if checkpoint is not None:
        check_writable(checkpoint, overwrite=True)
        identity = recipe | _fingerprints.of_model(start) | _fingerprints.of_data(source)
        identity["validation set"] = validator and _fingerprints.of_data(validator)
        run = run.resumed(checkpoint, identity)

    def save(run: Run) -> None:
        if checkpoint is not None and jax.process_index() == 0:
            run.save(checkpoint, identity)

    mesh = mesh_of(jax.devices() if devices is None else devices)
    objective = Objective(start, loss, mesh, is_brief=updates * size <= _BRIEF)
    update, held_out = updater(optimizer, int(updates), rate), _validation_batches(source, validator, seed)
    loop = Loop(
        run, objective, update, lambda n: source.batch(size, [seed, n]), held_out, validate_every, patience
    )
    loop.train(updates, save, checkpoint_every, callback)
    if is_guarded:
        loop.allow_for_luck(free, is_noisy=has_shots)
    trained = _trained(loop, source, given if steps is None else start, seed)
    record = recipe | {"skipped": run.skipped, "parent": json.loads(start.provenance or "null")}
    trained = trained.replace(provenance=json.dumps(record))
    errors = parameter_errors(objective, source, trained, names, seed) if error_bars else None
    return FitResult(trained, np.array(run.history), run.validation, run.skipped, errors)


def _trained(loop: Loop, source: Source, untrained: Model, seed: int) -> Model:
    """The model that a finished run gives."""
    start, free = source.model, loop.chosen()
    if loop.best_update == 0:
        message = "no update beat the start in validation, so that is returned"
        warnings.warn(message, DataWarning, stacklevel=3)
        return untrained
    learned = jax.tree.map(np.array, with_learned(start, free))
    values = {name: getattr(learned, name) for name in free}
    # A model that was trained on scenes that its start dispatches to another must restore them itself.
    if can_dispatch(start) and any(specialist(start, x) for x in source.captures(seed)):
        start = without_dispatch(start)
    return start.replace(
        **{name: x.item() if is_array(x) and x.ndim == 0 else x for name, x in values.items()}
    )


def _check(
    loss: object,
    learning_rate: float | None,
    optimizer: object,
    data_range: float | str | None,
    hold_out: float | None,
    validation: object,
) -> None:
    if isinstance(data_range, str) and data_range != "span":
        raise ValueError(f"data_range is {data_range!r}; give the full scale, 'span' or None")
    if learning_rate is not None and (optimizer is not None or not 0 < learning_rate < np.inf):
        raise ValueError(
            f"learning_rate is {learning_rate}; give a positive number or an optimizer, not both"
        )
    if not callable(loss) and loss not in _losses.NAMES:
        raise ValueError(f"unknown loss {loss!r}; choose from {', '.join(_losses.NAMES)}, or pass a function")
    if hold_out and (validation is not None or not 0 < hold_out <= 0.5):
        raise ValueError(f"hold_out is {hold_out}; give a share of up to 0.5 or a validation set, not both")


def _doing_the_work(model: Model, source: Source, seed: int) -> Model:
    """The preset that `restore` would use for these scenes in place of the model. It is the one to beat."""
    names = {
        specialist(model, x) or stand_in(model, len(x.operator.extent), x.characters[0].sparse)
        for x in source.captures(seed)
    } - {"fast"}
    if len(names) != 1 or (name := names.pop()) is None:
        return model
    message = f"restore gives these scenes to the model {name!r}, so training starts from that one"
    warnings.warn(message, DataWarning, stacklevel=3)
    return resolve(name)


def _validation_batches(
    source: Source, validator: Source | None, seed: int
) -> Callable[[], Iterable[Sequence[Example]]] | None:
    """Held-out crops are small, and are made once. Whole images are made afresh, one at a time."""
    stream, rng = (
        [seed, VALIDATION_STREAM],
        functools.partial(np.random.default_rng, [seed, VALIDATION_STREAM]),
    )
    if validator is not None:
        return lambda: (validator.observed(draw, rng()) for draw in validator.whole(stream))
    if not source.hold_out:
        return None
    examples = [x for draw in source.held_out(stream) for x in source.observed(draw, rng(), is_held_out=True)]
    if not (examples := [example for example in examples if example.scored.any()]):
        raise ValueError(
            "no pixel is left to validate on; give larger images or fewer gaps, or hold out nothing"
        )
    return lambda: [examples]
