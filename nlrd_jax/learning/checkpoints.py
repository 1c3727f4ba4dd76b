"""The state of a training run, and its file."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nlrd_jax import archive
from nlrd_jax.atomic import PathLike
from nlrd_jax.errors import FileError

VERSION = 1


@dataclasses.dataclass
class Run:
    """Everything that changes during `fit`. Parameters are in their free form."""

    free: dict[str, Any]
    optimizer_state: Any
    trusted: dict[str, Any]  # the last parameters that gave a finite loss and gradient
    best: dict[str, Any]
    best_loss: float = math.inf
    history: list[float] = dataclasses.field(default_factory=list)
    validation: dict[int, float] = dataclasses.field(default_factory=dict)
    skipped: int = 0

    def _trees(self) -> tuple[Any, ...]:
        return self.free, self.optimizer_state, self.trusted, self.best

    def save(self, path: PathLike, recipe: dict[str, Any]) -> None:
        """Write the run atomically, with the settings that a resumed run must share."""
        arrays = {f"leaf.{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(self._trees()))}
        arrays["history"] = np.array(self.history, float)
        arrays["validation"] = np.array(list(self.validation.items()), float)
        arrays["best_loss"] = np.array(self.best_loss)
        archive.write(path, "checkpoint", VERSION, {"recipe": recipe, "skipped": self.skipped}, arrays, True)

    def resumed(self, path: PathLike, recipe: dict[str, Any]) -> "Run":
        """The run saved at `path`, or this fresh one if there is no such file."""
        if not Path(path).exists():
            return self
        header, arrays = archive.read(path, "checkpoint", VERSION)
        fresh, structure = jax.tree.flatten(self._trees())
        saved: list[Any] = [
            arrays.get(f"leaf.{i}") for i in range(sum(name.startswith("leaf.") for name in arrays))
        ]
        changed = [name for name, value in header["recipe"].items() if recipe.get(name) != value]
        if not changed and list(map(np.shape, saved)) != list(map(np.shape, fresh)):
            changed = ["optimizer"]
        if changed:
            raise FileError(
                f"{path}: is from a run with another {', '.join(changed)}; "
                "resume with the same settings, or choose another checkpoint file"
            )
        free, optimizer_state, trusted, best = jax.tree.unflatten(structure, saved)
        validation = {int(update): float(loss) for update, loss in arrays["validation"]}
        best_loss, history = float(arrays["best_loss"]), arrays["history"].tolist()
        return Run(free, optimizer_state, trusted, best, best_loss, history, validation, header["skipped"])
