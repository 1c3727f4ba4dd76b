"""The paper's numerical study, on public images or a user's own."""

from nlrd_jax.study.report import run_study

__all__ = ["run_study"]
