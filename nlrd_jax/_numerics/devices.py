"""Sharing a batch among devices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

AXIS = "examples"


def mesh_of(devices: Sequence[Any]) -> Mesh:
    """A line of devices."""
    return Mesh(np.array(devices), (AXIS,))
