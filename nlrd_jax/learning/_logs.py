"""The loss log and the plot that a training run leaves."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nlrd_jax.io._atomic import atomic
from nlrd_jax.io._figures import save_figure
from nlrd_jax.learning.fitting import FitResult


def write_log(result: FitResult, table: Path, plot: Path, *, overwrite: bool) -> None:
    """Write each update's loss as CSV, and draw it."""
    rows = ["updates,training_loss,validation_loss"]
    for made, loss in enumerate([*result.history.tolist(), ""]):
        rows.append(f"{made},{loss},{result.validation.get(made, '')}")
    with atomic(table, overwrite=overwrite) as partial:
        partial.write_text("\n".join(rows) + "\n")

    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="updates", ylabel="loss")
    axes.plot(result.history, color="0.8", linewidth=0.6, label="training")
    width = max(len(result.history) // 25, 1)
    smoothed = np.convolve(result.history, np.ones(width) / width, "valid")
    axes.plot(np.arange(len(smoothed)) + width // 2, smoothed, label=f"mean of {width}")
    if result.validation:
        axes.plot(list(result.validation), list(result.validation.values()), "o-", label="validation")
    axes.legend()
    save_figure(figure, plot, overwrite=overwrite)
