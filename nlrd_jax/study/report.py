"""Running the experiments, and writing what they find."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from nlrd_jax.errors import FileError
from nlrd_jax.io import _figures as pictures
from nlrd_jax.io._atomic import PathLike, atomic
from nlrd_jax.io._text import cell, printable
from nlrd_jax.presets import BASELINES, PRESETS
from nlrd_jax.study import _comparison, _experiments
from nlrd_jax.study._experiments import Finding
from nlrd_jax.study._images import study_images


def _write(finding: Finding, stem: Path) -> str:
    """Write a finding's table and figures, and return its section of the report."""
    header, body = list(finding.rows[0]), [list(row.values()) for row in finding.rows]
    with (
        atomic(stem.with_suffix(".csv"), overwrite=True) as partial,
        partial.open("w", encoding="utf-8", newline="") as stream,
    ):
        csv.writer(stream).writerows(
            [header, *([cell(x) if isinstance(x, str) else x for x in row] for row in body)]
        )
    escaped = [[re.sub(r"([\\`*\[\]<>|$&])", r"\\\1", printable(x)) for x in row] for row in body]
    lines = [
        f"## {finding.title}",
        "",
        *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *escaped)),
    ]
    for number, figure in enumerate(finding.figures, 1):
        path = stem.with_name(f"{stem.name}-{number}.png")
        pictures.save_figure(figure, path, overwrite=True)
        lines += ["", f"![]({path.name})"]
    return "\n".join(lines)


def run_study(
    output: PathLike,
    images: Sequence[PathLike] | None = None,
    *,
    size: int = 256,
    quick: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Path:
    """Rerun the paper's experiments into the folder `output`, and return the path of `report.md`.

    Args:
        images: Clean files or folders. The default is a hybrid, a texture and a view from above.
        size: The side of the central crop of each image.
        quick: Take fewer steps, and compare fewer methods.
    """
    folder, pictured = Path(output), study_images(images, size)
    first = next(iter(pictured.values()))
    steps, long_run = (40, 100) if quick else (300, 10_000)
    findings: dict[str, Finding] = {}
    plan: dict[str, Callable[[], Finding]] = {
        "lambda-sweep": lambda: _experiments.lambda_sweep(first, steps),
        "best-lambda": lambda: _experiments.best_lambda(first, steps),
        "convergence": lambda: _experiments.convergence(first, steps),
        "stability": lambda: _experiments.stability(first, long_run),
        "comparison": lambda: _comparison.comparison(
            pictured, ("paper", "tv") if quick else PRESETS + BASELINES
        ),
        "summary": lambda: _comparison.summary(findings["comparison"]),
    }
    for name in (*plan, "report"):
        if not overwrite and any(folder.glob(f"{name}*")):
            raise FileError(
                f"{folder}: already holds a study; choose another folder, or replace it with --overwrite"
            )
    sections = ["# The study of Li, Guo, Shao and Wu, rerun"]
    for done, (name, experiment) in enumerate(plan.items()):
        progress(done, len(plan))
        findings[name] = experiment()
        sections.append(_write(findings[name], folder / name))
    with atomic(folder / "report.md", overwrite=True) as partial:
        partial.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    return folder / "report.md"
