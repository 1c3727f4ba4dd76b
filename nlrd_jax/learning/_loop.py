"""The training loop: updates, validation, early stopping and checkpoints."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np

from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.compiling import quick_jit
from nlrd_jax._numerics.pytrees import stored, unchecked_copy
from nlrd_jax._numerics.shapes import Number
from nlrd_jax.core._running import bare
from nlrd_jax.core.model import Model
from nlrd_jax.errors import DivergenceError, StabilityWarning
from nlrd_jax.learning._checkpoints import Run
from nlrd_jax.learning._constraints import constrain
from nlrd_jax.learning._examples import Example
from nlrd_jax.learning._objective import Objective
from nlrd_jax.learning._updates import Free, Update

# A stable run's loss changes by about its own size when a free parameter changes by 1.
_EXPLODING = 1e3

_constrained = quick_jit(constrain)


def with_learned(start: Model, free: Free) -> Model:
    """`start`, with the parameters that `free` stands for. They are not checked again."""
    values = _constrained(bare(start), free)
    return unchecked_copy(start, **{name: stored(values, name) for name in free})


def _largest(arrays: Free) -> float:
    """The greatest magnitude, or NaN. Only that number leaves the device."""
    xp = namespace(arrays)
    return float(xp.stack([xp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(arrays)]).max())


def _is_valid(value: Number, gradient: Free) -> bool:
    return bool(np.isfinite(value) and _largest(gradient) <= _EXPLODING * max(abs(float(value)), 1))


def _advance(run: Run, objective: Objective, batch: Sequence[Example], update: Update) -> None:
    """Make one update, or find out whether the batch or the last update is to blame."""
    loss_and_gradient = functools.partial(objective.value_and_gradient, batch=batch)
    value, gradient = loss_and_gradient(run.free)
    run.history.append(float(value))
    if _is_valid(value, gradient):
        free, state = update(run.free, run.optimizer_state, gradient, value, run.reach)
        if np.isfinite(_largest(free := objective.held(free))):
            run.trusted, run.trusted_state = run.free, run.optimizer_state
            run.free, run.optimizer_state, run.reach = free, state, min(1.25 * run.reach, 1.0)
            return
    elif _is_valid(*loss_and_gradient(run.trusted)):
        run.free, run.optimizer_state, run.reach = run.trusted, run.trusted_state, run.reach / 4
    run.skipped += 1


def _takes_validation(callback: Callable[..., object]) -> bool:
    try:
        return "validation" in inspect.signature(callback).parameters
    except ValueError:  # a built-in function
        return False


@dataclasses.dataclass
class Loop:
    """One run of `fit`.

    Attributes:
        batch: The examples of an update, by its number.
        held_out: The batches on which the model is validated, if any.
        patience: How many updates may pass without a better validation loss.
    """

    run: Run
    objective: Objective
    update: Update
    batch: Callable[[int], Sequence[Example]]
    held_out: Callable[[], Iterable[Sequence[Example]]] | None
    validate_every: int
    patience: int | None

    @property
    def best_update(self) -> int | None:
        """The number of updates that gave the least validation loss."""
        return next((made for made, x in self.run.validation.items() if x == self.run.best_loss), None)

    @property
    def has_stalled(self) -> bool:
        last = max(self.run.validation, default=0)
        return self.patience is not None and last - (self.best_update or 0) >= self.patience

    def _validate(self) -> None:
        run = self.run
        if self.held_out is not None and len(run.history) not in run.validation:
            value = float(np.mean([self.objective.value(run.free, batch) for batch in self.held_out()]))
            run.validation[len(run.history)] = value
            if value < run.best_loss:
                run.best, run.best_loss = run.free, value

    def train(
        self,
        updates: int,
        save: Callable[[Run], None],
        save_every: int,
        callback: Callable[..., object] | None,
    ) -> None:
        """Go on until the last update, until validation stalls, or until the callback stops the run."""
        run, takes_validation = self.run, callback is not None and _takes_validation(callback)
        if not run.history:
            self._validate()
        while len(run.history) < updates and not self.has_stalled:
            made = len(run.history) + 1
            _advance(run, self.objective, self.batch(made), self.update)
            if made % self.validate_every == 0 or made == updates:
                self._validate()
            if made % save_every == 0 or made == updates or self.has_stalled:
                save(run)
            if callback is not None:
                more = {"validation": run.validation.get(made)} if takes_validation else {}
                try:
                    callback(made, run.history[-1], with_learned(self.objective.start, run.free), **more)
                except StopIteration:
                    # The extra validation comes after the checkpoint, so that a resumed run is unchanged.
                    save(run)
                    self._validate()
                    return

    def _chance(self, first: Free, second: Free) -> float:
        """The one-sided p-value, in a paired t-test over the examples, that the first has the lower loss."""
        from scipy import stats  # slow to load

        assert self.held_out is not None
        value = self.objective.value
        leads = [value(second, [x]) - value(first, [x]) for batch in self.held_out() for x in batch]
        if not np.ptp(leads):
            return float(leads[0] <= 0)
        return float(stats.ttest_1samp(leads, 0, alternative="greater").pvalue)

    def allow_for_luck(self, start: Free, is_noisy: bool) -> None:
        """Revise the best parameters, since the least loss on a little held-out data is partly luck.

        The last update is nearer to convergence, and is taken if it keeps most of the gain and is not
        significantly worse. If the targets are noisy, the start is kept unless it was probably beaten.
        """
        run, last = self.run, self.run.validation.get(len(self.run.history), np.inf)
        is_close = run.best_loss < last < 0.75 * run.best_loss + 0.25 * run.validation.get(0, -np.inf)
        if is_close and self._chance(run.best, run.free) > 0.025:
            run.best, run.best_loss = run.free, last
        if is_noisy and self.best_update and not self._chance(run.best, start) < 0.25:
            run.best, run.best_loss = start, run.validation[0]

    def chosen(self) -> Free:
        """The best parameters in validation, or else the last valid ones. It reports skipped updates."""
        run, made = self.run, len(self.run.history)
        last_batch = self.batch(made)
        if run.skipped:
            cause = self.objective.diagnosis(run.trusted, last_batch)
            if run.skipped == made:
                raise DivergenceError(f"no update could be made. {cause}")
            warnings.warn(
                f"{run.skipped} of {made} updates were skipped. {cause}", StabilityWarning, stacklevel=4
            )
        if np.isfinite(run.best_loss):
            return run.best
        # Nothing has yet run the parameters that the last update made.
        now, before = (
            _is_valid(*self.objective.value_and_gradient(x, last_batch)) for x in (run.free, run.trusted)
        )
        return run.trusted if before and not now else run.free
