"""What the package raises and warns."""

import importlib
from types import ModuleType


class DivergenceError(ValueError):
    """A solve or a training run was unstable, so it has no result to trust."""


class FileError(ValueError):
    """A file cannot be read or written. The message starts with its name."""


class MissingExtraError(ValueError):
    """An optional dependency is not installed."""


class StabilityWarning(UserWarning):
    """A time step is beyond a stability limit."""


class KernelWarning(UserWarning):
    """A kernel was used as given, but it looks like a mistake."""


class DataWarning(UserWarning):
    """Training data was corrected or passed over, or training did not go as it was asked to."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}; in nlrd-jax's folder, run: pip install '.[{extra}]'"
        ) from error
