"""Operators beyond one convolution. Wherever a kernel goes, one of these may go.

Each is a pytree, so a solve can be differentiated with respect to its kernels, or to whatever a
`Linear` or `Nonlinear` function closes over.
"""

from nlrd_jax.physics._defocus import Defocus
from nlrd_jax.physics._downsample import Downsample
from nlrd_jax.physics._frames import Frames
from nlrd_jax.physics._linear import Linear
from nlrd_jax.physics._nonlinear import Nonlinear
from nlrd_jax.physics._operator import Operator
from nlrd_jax.physics._per_channel import PerChannel
from nlrd_jax.physics._varying import Varying

__all__ = ["Defocus", "Downsample", "Frames", "Linear", "Nonlinear", "Operator", "PerChannel", "Varying"]
