"""`fit`: the training loop."""

import dataclasses
import functools
import json
import typing
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterable, Sequence

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from nlrd_jax._apply.selection import PlaneModels, models_for, without_dispatch
from nlrd_jax._apply.solving import solve_planes
from nlrd_jax._estimate import request
from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.compiling import Options
from nlrd_jax._numerics.devices import mesh_of
from nlrd_jax._numerics.shapes import Number
from nlrd_jax.core._running import bare
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.degradation import Pair
from nlrd_jax.errors import DivergenceError, StabilityWarning
from nlrd_jax.io._atomic import PathLike, check_writable
from nlrd_jax.learning import _fingerprints, _losses
from nlrd_jax.learning._batches import BatchMean
from nlrd_jax.learning._checkpoints import Run, saved_recipe
from nlrd_jax.learning._constraints import constrain, unconstrain
from nlrd_jax.learning._examples import Degrader, Example, Item, Source
from nlrd_jax.learning._updates import Free, Update, default_optimizer, updater
from nlrd_jax.model_files import resolve
from nlrd_jax.physics._borders import check_boundary

# A stable run's loss changes by about its own size when a free parameter changes by 1.
_EXPLODING = 1e3
_VALIDATION_STREAM = 2**31


@dataclasses.dataclass(frozen=True)
class FitResult:
    """What `fit` returns.

    Attributes:
        model: The best model on the validation set, or the last if there is none.
        history: The training loss before each update.
        validation: The validation loss, by the number of updates made.
        skipped: How many updates were dropped because their loss or gradient was unsound.
    """

    model: Model
    history: np.ndarray
    validation: dict[int, float]
    skipped: int


@functools.lru_cache(32)
def _objectives(loss: str | _losses.Loss, mesh: Mesh, options: Options) -> tuple[BatchMean, BatchMean]:
    """The loss with its gradient, and alone. They are kept, so that another run compiles nothing."""

    def objective(free: Free, fixed: tuple[Model, PlaneModels], example: Example) -> jax.Array:
        start, models = fixed
        return _losses.example_loss(loss, models.replacing(constrain(start, free)), example)

    return (
        BatchMean(
            lambda shared, example: jax.value_and_grad(objective)(shared[0], shared[1:], example),
            mesh,
            options,
        ),
        BatchMean(lambda shared, example: objective(shared[0], shared[1:], example), mesh, options),
    )


def starting_model(model: Model | PathLike, checkpoint: PathLike | None) -> Model:
    """A run that began from a preset's earlier model goes on from that one."""
    was_bank = isinstance(model, str) and saved_recipe(checkpoint).get("model") == "FilterBank"
    return resolve(f"{model}-1" if was_bank and model in ("balanced", "best") else model)


def fit(
    model: Model | PathLike,
    data: Sequence[Item],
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
    validation: Sequence[Item] | None = None,
    validate_every: int = 20,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 50,
    devices: Sequence[jax.Device] | None = None,
    callback: Callable[[int, float, Model], None] | None = None,
    data_range: float | str | None = None,
    nonnegative: bool | None = None,
    find_defects: bool = True,
) -> FitResult:
    """Learn a model's parameters by gradient descent through the stages of `apply`.

    It minimises the mean of `loss(apply(model, observed, capture), clean)` over the data.

    Args:
        model: Where to start: a model, a preset's name or a model file.
        data: `Pair`s, or clean images if there is a `degradation`. Sizes may differ. Items are indexed
            only when needed, so this may be a lazy sequence such as `io.ImageFolder`.
        degradation: A function `(clean, numpy_generator) -> Pair`, such as a `Degradation`.
        learn: The parameters to learn. The default for `NLRD` is `lam`, `beta`, `alpha` and `gamma`,
            and for the other shipped models all that matter.
        steps: The solver's step count, which is kept in the result. The default is the model's.
        updates: The number of optimiser updates.
        optimizer: Any first-order optax optimiser. It sees logarithms or logits of bounded parameters.
        learning_rate: The peak rate of the default optimiser, Adam with a cosine decay. The default is
            0.1 for a few parameters, and 0.003, which suits fine-tuning, for many.
        loss: "mse", "log-mse", "ssim", a function `(restored, clean) -> scalar`, or "sure", which
            needs no clean images.
        batch_size: Examples for each update. The default is all of them, up to 8.
        crop: Train on random crops of this size.
        boundary: Whether whole images wrap around ("periodic") or not ("open").
        validation: Items like those of `data`, used whole, on which the best model is chosen.
        validate_every: Updates between validations.
        seed: Fixes the batches, the crops and the noise.
        checkpoint: A file to save the run to, and to resume from if it exists.
        checkpoint_every: Updates between checkpoints.
        devices: The devices to split each batch over. The default is all, in every process.
        callback: Called as `callback(updates_made, loss, model)` after each update.
        data_range: Full scale, as for `restore`. "span" stretches each image's values to 0-255. None does
            so too, unless they are on that scale already; `restore` then does the same for this model.
        nonnegative: As for `restore`.
        find_defects: As for `restore`.

    Raises:
        DivergenceError: If no update had a finite loss and gradient.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean, kernel = 100 + 100 * np.tri(24), nlrd.kernels.disk(2)
        >>> pair = nlrd.Pair(nlrd.degrade(clean, kernel), clean, kernel)
        >>> result = nlrd.fit(nlrd.NLRD(), [pair], steps=10, updates=20)
        >>> bool(result.history[-1] < result.history[0]), result.model.steps
        (True, 10)
    """
    start = starting_model(model, checkpoint)
    if isinstance(data_range, str) and data_range != "span":
        raise ValueError(f"data_range is {data_range!r}; give the full scale, 'span' or None")
    start = start.replace(keeps_levels=data_range is None)
    if steps is not None:
        start = start.replace(steps=steps, tol=None)
    names = (
        [learn] if isinstance(learn, str) else list(start.learned or start.ranges if learn is None else learn)
    )
    data = _items("data", data)
    size = min(len(data), 8) if batch_size is None else batch_size
    counts = {
        "steps": start.steps,
        "updates": updates,
        "batch_size": size,
        "crop": 1 if crop is None else crop,
    }
    for name, count in (
        counts | {"validate_every": validate_every, "checkpoint_every": checkpoint_every}
    ).items():
        check_count(name, count)
    check_count("seed", seed, 0)
    check_boundary(boundary)
    if learning_rate is not None and (optimizer is not None or not 0 < learning_rate < np.inf):
        raise ValueError(
            f"learning_rate is {learning_rate}; give a positive number or an optimizer, not both"
        )
    if not callable(loss) and loss not in _losses.NAMES:
        raise ValueError(f"unknown loss {loss!r}; choose from {', '.join(_losses.NAMES)}, or pass a function")

    recipe = {
        "model": type(start).__name__,
        "start": zlib.crc32(
            b"".join(np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(start))
        ),
        "learn": names,
        "steps": int(start.steps),
        "updates": int(updates),
        "optimizer": "default" if optimizer is None else "custom",
        "learning_rate": learning_rate and float(learning_rate),
        "loss": loss if isinstance(loss, str) else "custom",
        "images": len(data),
        "batch_size": int(size),
        "crop": crop and int(crop),
        "boundary": boundary,
        "seed": int(seed),
        "data_range": data_range if data_range is None or data_range == "span" else float(data_range),
        "nonnegative": nonnegative,
        "find_defects": bool(find_defects),
    }
    full_scale = None if isinstance(data_range, str) else data_range
    description = request.Options(data_range=full_scale, nonnegative=nonnegative, find_defects=find_defects)
    source = Source(start, data, degradation, crop, boundary, description)
    held_out = None
    if validation is not None:
        held_out = Source(start, _items("validation", validation), degradation, None, boundary, description)

    free = jax.device_get(unconstrain(start, names))
    # A few scalars can take long strides; a trained network is fine-tuned gently.
    rate = float(learning_rate or (0.1 if sum(leaf.size for leaf in free.values()) < 32 else 0.003))
    state, update = (
        (optimizer or default_optimizer(updates, rate)).init(free),
        updater(optimizer, int(updates), rate),
    )
    run, identity = Run(free, state, free, free, state), {}
    if checkpoint is not None:
        check_writable(checkpoint, overwrite=True)
        identity = recipe | _fingerprints.of_model(start) | _fingerprints.of_data(source)
        identity["validation set"] = held_out and _fingerprints.of_data(held_out)
        run = run.resumed(checkpoint, identity)

    mesh = mesh_of(jax.devices() if devices is None else devices)
    # A loss that cannot be hashed cannot be recognised again.
    make_objectives = _objectives if isinstance(loss, Hashable) else _objectives.__wrapped__
    with_gradient, alone = make_objectives(loss, mesh, start.traits.compiler_options)
    fixed = jax.device_get(cast(bare(start), np.float32))

    @functools.cache
    def on_host(ndim: int, bands: int) -> PlaneModels:
        return jax.device_get(cast(_plane_models(start, ndim, bands), np.float32))

    def models_of(batch: Sequence[Example]) -> PlaneModels:
        return on_host(batch[0].scored.ndim - 1, max(len(example.scored) for example in batch))

    def loss_and_gradient(free: Free, batch: Sequence[Example]) -> tuple[Number, Free]:
        return with_gradient((free, fixed, models_of(batch)), batch)

    def validate() -> None:
        if held_out is not None:
            examples = (
                held_out.examples(i, [seed, _VALIDATION_STREAM, i]) for i in range(len(held_out.data))
            )
            value = float(np.mean([alone((run.free, fixed, models_of(x)), x) for x in examples]))
            run.validation[len(run.history)] = value
            if value < run.best_loss:
                run.best, run.best_loss = run.free, value

    if not run.history:
        validate()
    for made in range(len(run.history) + 1, updates + 1):
        _advance(run, functools.partial(loss_and_gradient, batch=source.batch(size, [seed, made])), update)
        if made % validate_every == 0 or made == updates:
            validate()
        if (
            checkpoint is not None
            and (made % checkpoint_every == 0 or made == updates)
            and jax.process_index() == 0
        ):
            run.save(checkpoint, identity)
        if callback is not None:
            callback(made, run.history[-1], _with_learned(start, run.free))

    last_batch = source.batch(size, [seed, updates])
    if run.skipped:
        cause = _diagnosis(models_of(last_batch).replacing(constrain(start, run.trusted)), last_batch[0])
        if run.skipped == updates:
            raise DivergenceError(f"no update could be made. {cause}")
        warnings.warn(
            f"{run.skipped} of {updates} updates were skipped. {cause}", StabilityWarning, stacklevel=2
        )
    if np.isfinite(run.best_loss):
        chosen = run.best
    else:
        # Nothing has yet run the parameters that the last update made.
        now, before = (_is_valid(*loss_and_gradient(x, last_batch)) for x in (run.free, run.trusted))
        chosen = run.trusted if before and not now else run.free
    learned = {name: np.array(getattr(_with_learned(start, chosen), name)) for name in names}
    record = recipe | {"skipped": run.skipped, "parent": json.loads(start.provenance or "null")}
    # A model that was trained on scenes that its start dispatches to another must restore them itself.
    trained = (without_dispatch(start) if source.is_dispatched(seed) else start).replace(
        provenance=json.dumps(record), **{name: x.item() if x.ndim == 0 else x for name, x in learned.items()}
    )
    return FitResult(trained, np.array(run.history), run.validation, run.skipped)


def _advance(run: Run, loss_and_gradient: Callable[[Free], tuple[Number, Free]], update: Update) -> None:
    """Make one update, or find out whether the batch or the last update is to blame."""
    value, gradient = loss_and_gradient(run.free)
    run.history.append(float(value))
    if _is_valid(value, gradient):
        free, state = update(run.free, run.optimizer_state, gradient, value, run.reach)
        free = jax.device_get(free)
        if all(np.isfinite(leaf).all() for leaf in free.values()):
            run.trusted, run.trusted_state, run.free, run.optimizer_state = (
                run.free,
                run.optimizer_state,
                free,
                state,
            )
            run.reach = min(1.25 * run.reach, 1.0)
            return
    elif _is_valid(*loss_and_gradient(run.trusted)):
        run.free, run.optimizer_state, run.reach = run.trusted, run.trusted_state, run.reach / 4
    run.skipped += 1


def _plane_models(start: Model, ndim: int, bands: int) -> PlaneModels:
    if ndim not in start.dimensions:
        raise ValueError(
            f"a {type(start).__name__} model cannot learn from {ndim}-D data; give each Pair or the "
            "Degradation a channel_axis if one axis holds colour, or start from 'tuned'"
        )
    return jax.tree.map(bare, models_for(start, ndim, bands), is_leaf=lambda x: isinstance(x, Model))


_constrained = jax.jit(constrain)


def _with_learned(start: Model, free: Free) -> Model:
    values = _constrained(bare(start), free)
    model = jax.tree.map(lambda leaf: leaf, start)
    vars(model).update({name: getattr(values, name) for name in free})
    return model


def _items(name: str, items: Pair | Iterable[Item]) -> Sequence[Item]:
    if isinstance(items, Pair):
        return [items]
    items = typing.cast(Sequence[Item], items) if hasattr(items, "__getitem__") else list(items)
    if len(items) == 0:
        raise ValueError(f"{name} is empty; pass at least one image")
    return items


def _is_valid(value: Number, gradient: Free) -> bool:
    largest = np.max([np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(gradient)])
    return bool(np.isfinite(value) and largest <= _EXPLODING * max(abs(float(value)), 1))


def _diagnosis(models: PlaneModels, example: Example) -> str:
    solution = solve_planes(models, example.observation)[0]
    if solution.tau > solution.tau_limit:
        return f"The model is {solution.message}"
    return (
        "The loss or its gradient was not finite, or the gradient exploded; check the data and the loss, "
        f"lower the learning rate, or use scheme='stabilised' or tau at most {1 / (2 * solution.u.ndim):.3g}"
    )
