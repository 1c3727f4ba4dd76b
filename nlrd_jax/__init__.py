"""Image restoration by a differentiable reaction-diffusion solver.

Names load on first use, so that the command line starts without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nlrd_jax import io, kernels, models, operators, physics, samples, stability
    from nlrd_jax.core.model import Model, parameter
    from nlrd_jax.core.solution import Solution, Status
    from nlrd_jax.core.solver import solve
    from nlrd_jax.core.state import Diffusion, Problem, State
    from nlrd_jax.core.steady import steady_state
    from nlrd_jax.core.stepping import init, step
    from nlrd_jax.degradation import Degradation, Pair, degrade
    from nlrd_jax.errors import DivergenceError, KernelWarning, StabilityWarning
    from nlrd_jax.learning.blur import fit_blur, fit_kernel
    from nlrd_jax.learning.fitting import fit
    from nlrd_jax.metrics import psnr, ssim
    from nlrd_jax.model_files import load, save
    from nlrd_jax.models.nlrd import NLRD
    from nlrd_jax.physics._noise import Noise
    from nlrd_jax.restoration.api import restore
    from nlrd_jax.restoration.kernel_finding import estimate_kernel, kernel_from_points
    from nlrd_jax.restoration.noise import estimate_noise
    from nlrd_jax.sharding import solve_batch

__version__ = "0.1.0"

_SUBMODULES = ("io", "kernels", "models", "operators", "physics", "samples", "stability")
_HOMES = {
    "core.model": ("Model", "parameter"),
    "core.solution": ("Solution", "Status"),
    "core.solver": ("solve",),
    "core.state": ("Diffusion", "Problem", "State"),
    "core.stepping": ("init", "step"),
    "degradation": ("Degradation", "Pair", "degrade"),
    "errors": ("DivergenceError", "KernelWarning", "StabilityWarning"),
    "learning.blur": ("fit_blur", "fit_kernel"),
    "learning.fitting": ("fit",),
    "metrics": ("psnr", "ssim"),
    "model_files": ("load", "save"),
    "models.nlrd": ("NLRD",),
    "physics._noise": ("Noise",),
    "restoration.api": ("restore",),
    "core.steady": ("steady_state",),
    "restoration.kernel_finding": ("estimate_kernel", "kernel_from_points"),
    "restoration.noise": ("estimate_noise",),
    "sharding": ("solve_batch",),
}

__all__ = [
    "restore",
    "estimate_kernel",
    "kernel_from_points",
    "estimate_noise",
    "Noise",
    "kernels",
    "physics",
    "io",
    "samples",
    "NLRD",
    "solve",
    "solve_batch",
    "steady_state",
    "Solution",
    "Status",
    "init",
    "step",
    "Problem",
    "State",
    "Model",
    "parameter",
    "Diffusion",
    "models",
    "operators",
    "stability",
    "fit",
    "fit_blur",
    "fit_kernel",
    "Pair",
    "Degradation",
    "degrade",
    "psnr",
    "ssim",
    "save",
    "load",
    "DivergenceError",
    "KernelWarning",
    "StabilityWarning",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
