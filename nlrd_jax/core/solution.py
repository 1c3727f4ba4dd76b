"""What `solve` returns."""

import dataclasses
import enum
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

# A pytree of whatever the recorders return.
Record: TypeAlias = Any


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` compares equal to one of these."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    UNSTABLE = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of `solve`, as a pytree.

    Attributes:
        u: The restored image.
        v: The second field.
        steps: The number of steps taken.
        status: A `Status`, as an integer array.
        tau: The time step used; the largest, if it varies.
        tau_limit: The time step beyond which the status is `UNSTABLE`.
        record: What `record=` asked for, stacked over the steps. Steps after a stop repeat the last.
        fields: The model's `extra_fields` by name, if it has any.
    """

    u: Array
    v: Array
    steps: Array
    status: Array
    tau: Array
    tau_limit: Array
    record: Record = None
    fields: dict[str, Array] | None = None

    @property
    def message(self) -> str:
        """The status in words, with the remedy; for a batch, the worst. Not for use under `jit`."""
        worst = np.argmax(self.status)
        status, steps, tau, limit = (
            np.ravel(x)[worst] for x in (self.status, self.steps, self.tau, self.tau_limit)
        )
        if status == Status.CONVERGED:
            return f"converged after {steps} steps"
        if status == Status.OUT_OF_STEPS:
            return f"took all {steps} steps; to run until convergence, set tol and raise steps"
        if tau > limit:
            return (
                f"unstable: tau = {tau:.4g} is beyond the stability limit of {limit:.4g}; "
                "lower tau, or use scheme='stabilised', which has no limit"
            )
        return (
            "unstable: the solution blew up or is not finite; check that the image is finite, "
            "that the kernel sums to 1 and that the diffusivity is at most 1, or lower tau or lam"
        )
