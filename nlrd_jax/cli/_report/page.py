"""One page of HTML that holds all that it shows."""

import base64
import hashlib
import html
import json
import platform
import shlex
import string
from collections.abc import Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nlrd_jax
from nlrd_jax.cli._jobs.settings import Plan, Settings
from nlrd_jax.cli._report.charts import chart
from nlrd_jax.cli._report.findings import Finding, to_show
from nlrd_jax.cli._report.views import RESIDUAL_LIMIT, View, pictures_of, views_of
from nlrd_jax.io._atomic import atomic
from nlrd_jax.io._text import printable
from nlrd_jax.io.files import open_images
from nlrd_jax.io.image import ReadOptions
from nlrd_jax.io.values import Slab, slabs
from nlrd_jax.restoration._evidence import rejected_share, verdict

# In bytes. What is left of 10 MB is for text.
_ROOM = 9_400_000
_LONGEST_TEXT, _LOSSLESS_PIXELS = 5_000, 3_000_000


class Account(NamedTuple):
    """How the command was called, what it said, and the points from which it measured the PSF."""

    arguments: Sequence[str]
    said: Sequence[str]
    points: Sequence[Sequence[float]]


def _text(lines: Sequence[object]) -> str:
    text = "\n".join(map(printable, lines))
    return text if len(text) < _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


def _within(views: list[View], room: int) -> tuple[list[dict[str, str]], str]:
    """The pictures of the views, in the best form that fits, and what that form has lost."""
    is_small, share = sum(view.after.size for view in views) < _LOSSLESS_PIXELS, 1.0
    qualities = [None, 95, 85, 70][1 - is_small :]
    while True:
        quality = qualities.pop(0) if len(qualities) > 1 else qualities[0]
        pictures = [pictures_of(view.cropped(share), len(views), quality) for view in views]
        size = sum(len(address) for each in pictures for address in each.values())
        if size < room:
            cut = f" Only the middle {share:.0%} of each side fits in this page." * (share < 1)
            return pictures, " These pictures are compressed as JPEG." * bool(quality) + cut
        if quality == qualities[-1]:
            share *= 0.95 * (room / size) ** 0.5


def _described(finding: Finding, points: np.ndarray) -> dict[str, str]:
    shape, weights = finding.part.source.shape, finding.evidence.weights
    capture = finding.calibration.capture
    spans = zip(("planes", "rows", "columns")[-len(shape) :], finding.window, shape, strict=True)
    cuts = [f"{name} {s.start + 1} to {s.stop} of {n}" for name, s, n in spans if s.stop - s.start < n]
    return {
        "capture": _text([*str(capture).splitlines(), f"Restored by {finding.part.job.models(capture)}"]),
        "chart": chart(capture, shape, points),
        "verdict": verdict(
            finding.evidence.residual, rejected_share(weights, finding.part.source.read(finding.window))
        ),
        "outliers": f"{np.count_nonzero(weights < 0.5):,} of {weights.size:,} values were left out.",
        "extent": f"This page covers {' and '.join(cuts)}." * bool(cuts),
    }


def _versions() -> str:
    libraries = (f"{name} {metadata.version(name)}" for name in ("jax", "jaxlib", "numpy", "scipy"))
    return ", ".join([f"nlrd-jax {nlrd_jax.__version__}", *libraries, f"Python {platform.python_version()}"])


def _resource(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def _as_written(plans: Sequence[Plan], target: Path, settings: Settings) -> dict[int, Slab]:
    """Where the restored file holds each part, by that part's `id`."""
    found: dict[int, Slab] = {}
    for plan, image in zip(
        plans, open_images(target, ReadOptions(settings.max_pixels, lazy=True)), strict=True
    ):
        if image.pixels.shape == plan.result.pixels.shape:
            # A format may drop the names of the axes.
            image = plan.result.replace(pixels=image.pixels)
        found |= dict(zip(map(id, plan.parts), slabs(image, len(plan.parts[0].source.shape)), strict=True))
    return found


def write_report(
    path: Path, source: Path, target: Path, plans: Sequence[Plan], settings: Settings, account: Account
) -> None:
    """Write the page for a file that has been restored by these plans."""
    findings = to_show(plans, source)
    views = list(views_of(findings, _as_written(plans, target, settings)))
    described = [_described(finding, np.array(account.points)) for finding in findings]
    stretches = [
        {
            "table": " ".join(f"{x:.3f}" for x in view.stretch.other()),
            "storesFaint": view.stretch.stores_faint,
        }
        for view in {view.finding: view for view in views}.values()
    ]
    parts = [
        words | stretch | {"isSparse": finding.calibration.capture.characters[0].sparse}
        for words, stretch, finding in zip(described, stretches, findings, strict=True)
    ]
    pictures, losses = _within(views, _ROOM - len(json.dumps(parts)))
    planes = [
        each | {"title": printable(view.title)[:200], "part": view.finding}
        for view, each in zip(views, pictures, strict=True)
    ]
    script = _resource("page.js")
    texts = {
        "name": _text([source.name]),
        "said": _text(account.said),
        "command": _text([shlex.join(["nlrd", *account.arguments])]),
        "versions": _versions(),
        "losses": losses,
        "limit": str(RESIDUAL_LIMIT),
    }
    page = string.Template(_resource("page.html")).substitute(
        {name: html.escape(text) for name, text in texts.items()},
        # With no "<" in it, no name can end the element that holds the data.
        data=json.dumps({"planes": planes, "parts": parts}).replace("<", "\\u003c"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with atomic(path, overwrite=settings.overwrite) as partial:
        partial.write_text(page, "utf-8", newline="\n")
