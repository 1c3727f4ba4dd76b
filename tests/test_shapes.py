"""The types and shapes in signatures are true."""

import subprocess
import sys
from pathlib import Path

import pytest

CHECKED = ("core", "physics", "models", "_numerics", "_capture", "_apply", "_networks")


@pytest.mark.slow
def test_every_model_scheme_and_operator_keeps_to_its_annotations():
    """jaxtyping must hook the modules before they are imported, so another process traces them all."""
    packages = ",".join(f"nlrd_jax.{name}" for name in CHECKED)
    command = [
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "-p",
        "tests.typechecker",
        f"--jaxtyping-packages={packages},tests.typechecker.checked",
    ]
    result = subprocess.run(
        [sys.executable, "-B", *command, "tests/core/test_strictness.py"],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-1000:]
