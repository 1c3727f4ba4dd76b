"""`fit`: the training loop."""

import dataclasses
import json
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax

from nlrd_jax.atomic import PathLike, check_writable
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.core.solver import solve
from nlrd_jax.degradation import Pair, check_boundary
from nlrd_jax.errors import DivergenceError, StabilityWarning
from nlrd_jax.learning import losses
from nlrd_jax.learning.batches import BatchMean
from nlrd_jax.learning.checkpoints import Run
from nlrd_jax.learning.constraints import constrain, unconstrain
from nlrd_jax.learning.examples import Degrader, Example, Source
from nlrd_jax.model_files import resolve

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

    model: Any
    history: np.ndarray
    validation: dict[int, float]
    skipped: int


def default_optimizer(updates: int, learning_rate: float) -> optax.GradientTransformation:
    """Adam with a short warm-up and a cosine decay."""
    warmup = min(updates // 20, 200)
    peak = learning_rate
    schedule = optax.warmup_cosine_decay_schedule(peak / 10, peak, warmup, updates, peak / 200)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


def fit(
    model: Model | PathLike,
    data: Sequence[Any],
    *,
    degradation: Degrader | None = None,
    learn: Sequence[str] | None = None,
    steps: int | None = None,
    updates: int = 200,
    optimizer: optax.GradientTransformation | None = None,
    learning_rate: float | None = None,
    loss: str | losses.Loss = "mse",
    batch_size: int | None = None,
    crop: int | None = None,
    boundary: str = "periodic",
    validation: Sequence[Any] | None = None,
    validate_every: int = 20,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 50,
    devices: Sequence[Any] | None = None,
    callback: Callable[[int, float, Any], None] | None = None,
) -> FitResult:
    """Learn a model's parameters by gradient descent through `solve`.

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

    Raises:
        DivergenceError: If no update had a sound loss and gradient.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean, kernel = 100 + 100 * np.tri(24), nlrd.kernels.disk(2)
        >>> pair = nlrd.Pair(nlrd.degrade(clean, kernel), clean, kernel)
        >>> result = nlrd.fit(nlrd.NLRD(), [pair], steps=10, updates=20)
        >>> bool(result.history[-1] < result.history[0]), result.model.steps
        (True, 10)
    """
    start = resolve(model)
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
    if not callable(loss) and loss not in losses.NAMES:
        raise ValueError(f"unknown loss {loss!r}; choose from {', '.join(losses.NAMES)}, or pass a function")

    recipe = {
        "model": type(start).__name__,
        "start": zlib.crc32(
            b"".join(np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(start))
        ),
        "learn": names,
        "steps": int(start.steps),
        "updates": int(updates),
        "optimizer": "default" if optimizer is None else "custom",
        "learning_rate": learning_rate,
        "loss": loss if isinstance(loss, str) else "custom",
        "images": len(data),
        "batch_size": int(size),
        "crop": crop and int(crop),
        "boundary": boundary,
        "seed": int(seed),
    }
    free = unconstrain(start, names)
    if optimizer is None:
        # A few scalars can take long strides; a trained network is fine-tuned gently.
        few = sum(leaf.size for leaf in free.values()) < 32
        optimizer = default_optimizer(updates, learning_rate or (0.1 if few else 0.003))
    run = Run(free, optimizer.init(free), free, free)
    if checkpoint is not None:
        check_writable(checkpoint, overwrite=True)
        run = run.resumed(checkpoint, recipe)

    def objective(free: dict[str, Any], example: Example) -> jax.Array:
        return losses.example_loss(loss, constrain(start, free), example)

    @jax.jit
    def update(free: Any, state: Any, gradient: Any) -> tuple[Any, Any, Any]:
        change, state = optimizer.update(gradient, state, free)
        free = optax.apply_updates(free, change)
        return free, state, constrain(start, free)

    devices = jax.devices() if devices is None else devices
    loss_and_gradient, loss_alone = (
        BatchMean(jax.value_and_grad(objective), devices),
        BatchMean(objective, devices),
    )
    source = Source(data, degradation, crop, boundary)
    held_out = (
        None if validation is None else Source(_items("validation", validation), degradation, None, boundary)
    )

    def validate() -> None:
        if held_out is not None:
            examples = (held_out.example(i, [seed, _VALIDATION_STREAM, i]) for i in range(len(held_out.data)))
            value = float(np.mean([loss_alone(run.free, [example]) for example in examples]))
            run.validation[len(run.history)] = value
            if value < run.best_loss:
                run.best, run.best_loss = run.free, value

    if not run.history:
        validate()
    current = start
    for made in range(len(run.history) + 1, updates + 1):
        value, gradient = loss_and_gradient(run.free, source.batch(size, [seed, made]))
        run.history.append(float(value))
        if _is_sound(value, gradient):
            run.trusted = run.free
            run.free, run.optimizer_state, current = update(run.free, run.optimizer_state, gradient)
        else:
            run.free, run.skipped = run.trusted, run.skipped + 1
        if made % validate_every == 0 or made == updates:
            validate()
        if (
            checkpoint is not None
            and (made % checkpoint_every == 0 or made == updates)
            and jax.process_index() == 0
        ):
            run.save(checkpoint, recipe)
        if callback is not None:
            callback(made, run.history[-1], current)

    last_batch = source.batch(size, [seed, updates])
    if run.skipped:
        cause = _diagnosis(constrain(start, run.trusted), last_batch[0])
        if run.skipped == updates:
            raise DivergenceError(f"no update could be made. {cause}")
        warnings.warn(
            f"{run.skipped} of {updates} updates were skipped. {cause}", StabilityWarning, stacklevel=2
        )
    if np.isfinite(run.best_loss):
        chosen = run.best
    else:
        # Nothing has yet run the parameters that the last update made.
        chosen = run.free if _is_sound(*loss_and_gradient(run.free, last_batch)) else run.trusted
    learned = {name: np.array(getattr(constrain(start, chosen), name)) for name in names}
    record = recipe | {"skipped": run.skipped, "parent": json.loads(start.provenance or "null")}
    trained = start.replace(
        provenance=json.dumps(record), **{name: x.item() if x.ndim == 0 else x for name, x in learned.items()}
    )
    return FitResult(trained, np.array(run.history), run.validation, run.skipped)


def _items(name: str, items: Any) -> Sequence[Any]:
    if isinstance(items, Pair):
        return [items]
    items = items if hasattr(items, "__getitem__") else list(items)
    if len(items) == 0:
        raise ValueError(f"{name} is empty; pass at least one image")
    return items


def _is_sound(value: Any, gradient: Any) -> bool:
    largest = np.max([np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(gradient)])
    return bool(np.isfinite(value) and largest <= _EXPLODING * max(abs(value), 1))


def _diagnosis(model: Model, example: Example) -> str:
    with warnings.catch_warnings(action="ignore", category=StabilityWarning):
        solution = solve(model, example.observed, example.kernel, mask=example.mask, noise=example.noise)
    if solution.tau > solution.tau_limit:
        return f"The model is {solution.message}"
    return (
        "The loss or its gradient was not finite, or the gradient exploded; check the data and the loss, "
        f"lower the learning rate, or use scheme='stabilised' or tau at most {1 / (2 * solution.u.ndim):.3g}"
    )
