"""The state of a training run, and its file."""

import dataclasses
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from nlrd_jax._numerics.pytrees import is_key
from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.errors import FileError
from nlrd_jax.io import _archive
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.learning._updates import Free

# Format 1 lacks `trusted_state` and `reach`, and its recipe says nothing of the data.
VERSION = 2


def _stored(leaf: AnyArray) -> np.ndarray:
    """A leaf in a type that NumPy's files can hold."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array if array.dtype.kind in "biuc" or array.dtype == np.float64 else array.astype(np.float32)


def _revived(array: np.ndarray, like: AnyArray) -> AnyArray:
    if is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    return array.astype(jax.typeof(like).dtype)


def saved_recipe(path: PathLike | None) -> _archive.Header:
    """The settings of the run at `path`; none if there is no such file."""
    return _archive.read(path, "checkpoint", VERSION)[0]["recipe"] if path and Path(path).exists() else {}


@dataclasses.dataclass
class Run:
    """Everything that changes during `fit`. Parameters are in their free form.

    Attributes:
        trusted: The last parameters that gave a finite loss and gradient.
        trusted_state: The optimiser's state at that time.
        reach: The share of each update that is taken. It is under 1 after an update was undone.
    """

    free: Free
    optimizer_state: optax.OptState
    trusted: Free
    best: Free
    trusted_state: optax.OptState
    best_loss: float = math.inf
    history: list[float] = dataclasses.field(default_factory=list)
    validation: dict[int, float] = dataclasses.field(default_factory=dict)
    skipped: int = 0
    reach: float = 1.0

    def _trees(self) -> tuple[Free | optax.OptState, ...]:
        return self.free, self.optimizer_state, self.trusted, self.best, self.trusted_state

    def save(self, path: PathLike, recipe: _archive.Header) -> None:
        """Write the run atomically, with the settings that a resumed run must share."""
        arrays = {f"leaf.{i}": _stored(leaf) for i, leaf in enumerate(jax.tree.leaves(self._trees()))}
        arrays["history"] = np.array(self.history, float)
        arrays["validation"] = np.array(list(self.validation.items()), float)
        arrays["best_loss"] = np.array(self.best_loss)
        header = {"recipe": recipe, "skipped": self.skipped, "reach": self.reach}
        _archive.write(path, "checkpoint", VERSION, header, arrays, True)

    def resumed(self, path: PathLike, recipe: _archive.Header) -> "Run":
        """The run saved at `path`, or this fresh one if there is no such file."""
        if not Path(path).exists():
            return self
        header, arrays = _archive.read(path, "checkpoint", VERSION)
        fresh, structure = jax.tree.flatten(self._trees())
        saved = [arrays[f"leaf.{i}"] for i in range(sum(name.startswith("leaf.") for name in arrays))]
        if header["version"] == 1:
            saved += saved[len(self.free) : -2 * len(self.free)]
        changed = [name for name, value in header["recipe"].items() if recipe.get(name) != value]
        if not changed and [x.shape for x in saved] != [_stored(x).shape for x in fresh]:
            changed = ["optimizer"]
        if changed:
            raise FileError(
                f"{path}: is from a run with another {', '.join(changed)}; "
                "resume with the same settings, or remove this checkpoint or choose another"
            )
        free, state, trusted, best, trusted_state = jax.tree.unflatten(
            structure, list(map(_revived, saved, fresh))
        )
        validation = {int(update): float(loss) for update, loss in arrays["validation"]}
        record = float(arrays["best_loss"]), arrays["history"].tolist(), validation
        return Run(
            free, state, trusted, best, trusted_state, *record, header["skipped"], header.get("reach", 1.0)
        )
