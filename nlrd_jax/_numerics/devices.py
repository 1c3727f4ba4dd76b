"""Sharing a batch among devices."""

from collections.abc import Sequence

import numpy as np
from jax import Device
from jax.sharding import Mesh

AXIS = "examples"


def mesh_of(devices: Sequence[Device]) -> Mesh:
    """A line of devices."""
    return Mesh(np.array(devices), (AXIS,))
