"""The paper's experiments on one image, with its motion kernel and its constants."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.core.solution import Status
from nlrd_jax.core.solver import solve
from nlrd_jax.degradation import degrade
from nlrd_jax.errors import StabilityWarning
from nlrd_jax.io import _figures as pictures
from nlrd_jax.metrics import psnr, ssim
from nlrd_jax.models.nlrd import NLRD
from nlrd_jax.study._images import KERNELS

KERNEL = KERNELS["motion"]
_PUBLISHED_LAM = {3: 15.0, 5: 4.5, 7: 2.5}


@dataclasses.dataclass(frozen=True)
class Finding:
    """An experiment's table and figures."""

    title: str
    rows: list[dict[str, Any]]
    figures: list[Figure]


def quality(image: AnyArray, clean: np.ndarray) -> dict[str, float]:
    """PSNR and SSIM, rounded for a table."""
    return {"psnr": round(float(psnr(image, clean)), 2), "ssim": round(float(ssim(image, clean)), 3)}


def captioned(name: str, image: AnyArray, clean: np.ndarray) -> pictures.Panel:
    """An image under its name and scores."""
    return [name, "{psnr:.2f} dB, SSIM {ssim:.3f}".format(**quality(image, clean))], np.asarray(image)


def lambda_sweep(clean: np.ndarray, steps: int) -> Finding:
    """From smooth to noisy, as λ grows."""
    f = degrade(clean, KERNEL)
    results = {lam: solve(NLRD(lam=lam), f, KERNEL, steps=steps).u for lam in (5, 15, 50, 500)}
    gallery = [(["original", ""], clean), captioned("degraded", f, clean)]
    gallery += [captioned(f"λ = {lam}", u, clean) for lam, u in results.items()]
    rows = [{"lam": lam} | quality(u, clean) for lam, u in results.items()]
    return Finding(
        f"The sweep over λ, after {steps} steps", rows, [pictures.panels([gallery[:3], gallery[3:]])]
    )


def best_lambda(clean: np.ndarray, steps: int) -> Finding:
    """The λ of greatest PSNR at each noise level, beside the published one."""
    grid, rows, gallery = np.geomspace(0.5, 32, 13), [], []
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="λ (dots: published)", ylabel="PSNR (dB)")
    for noise, published in _PUBLISHED_LAM.items():
        f = degrade(clean, KERNEL, noise=noise)
        *results, as_published = (
            solve(NLRD(lam=lam), f, KERNEL, steps=steps).u for lam in (*grid, published)
        )
        scores = [float(psnr(u, clean)) for u in results]
        best, published_psnr = int(np.argmax(scores)), quality(as_published, clean)["psnr"]
        rows.append(
            {"noise": noise, "best_lam": round(float(grid[best]), 1)}
            | quality(results[best], clean)
            | {"published_lam": published, "published_psnr": published_psnr}
        )
        (line,) = axes.plot(grid, scores, label=f"σ = {noise}")
        axes.plot(published, published_psnr, "o", color=line.get_color())
        gallery.append(
            [captioned(f"σ = {noise}", f, clean), captioned(f"λ = {grid[best]:.1f}", results[best], clean)]
        )
    axes.legend()
    return Finding(
        f"The best λ, after {steps} steps", rows, [figure, pictures.panels(list(zip(*gallery, strict=True)))]
    )


def _curves(curves: dict[str, Any], logarithmic: bool) -> Figure:
    figure = Figure(figsize=(3.6 * len(curves), 3), layout="constrained")
    for axes, (title, lines) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        for label, values in lines.items():
            axes.plot(np.arange(1, len(values) + 1), values, label=label)
        axes.set(title=title, xlabel="steps", yscale="linear" if "PSNR" in title else "log")
        if logarithmic:
            axes.set_xscale("log")
            axes.legend(fontsize=8)
    return figure


def convergence(clean: np.ndarray, steps: int) -> Finding:
    """PSNR, the residual and the relative change against the step count, at λ = 15."""
    f = degrade(clean, KERNEL)
    records = solve(
        NLRD(), f, KERNEL, steps=steps, record=(lambda state: psnr(state.u, clean), "residual", "change")
    ).record
    stop = int(solve(NLRD(), f, KERNEL, steps=steps, tol=0.005).steps)
    moments = {"greatest PSNR": int(np.argmax(records[0])) + 1, "stopping rule": stop, "last": steps}
    rows = [
        {"moment": name, "step": step}
        | {
            key: float(f"{values[step - 1]:.4g}")
            for key, values in zip(("psnr", "residual", "change"), records, strict=True)
        }
        for name, step in moments.items()
    ]
    titles = ("PSNR (dB)", "‖Ku − f‖", "‖Δu‖ / ‖u‖")
    return Finding(
        "Convergence", rows, [_curves({t: {"": r} for t, r in zip(titles, records, strict=True)}, False)]
    )


def stability(clean: np.ndarray, steps: int) -> Finding:
    """The explicit scheme on either side of its limit, and the semi-implicit one well beyond it."""
    f, rows, gallery = degrade(clean, KERNEL), [], []
    curves: dict[str, Any] = {"‖Ku − f‖": {}, "‖Δu‖ / ‖u‖": {}}
    for scheme, tau, count in (
        ("explicit", 0.1, steps),
        ("explicit", 0.15, 40),
        ("semi-implicit", 0.5, steps),
    ):
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            solution = solve(
                NLRD(scheme=scheme, tau=tau), f, KERNEL, steps=count, record=("residual", "change")
            )
        label, status = f"{scheme}, τ = {tau}", "unstable" if solution.status == Status.UNSTABLE else "stable"
        outcome = {
            "limit": round(float(solution.tau_limit), 3),
            "status": status,
            "residual": round(float(solution.record[0][-1])),
        }
        rows.append({"scheme": scheme, "tau": tau, "steps": count} | outcome | quality(solution.u, clean))
        gallery.append(captioned(label, solution.u, clean))
        for lines, values in zip(curves.values(), solution.record, strict=True):
            lines[label] = values
    return Finding("Stability at λ = 15", rows, [_curves(curves, True), pictures.panels([gallery])])
