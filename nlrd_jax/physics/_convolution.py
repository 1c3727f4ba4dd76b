"""One kernel for the whole image: the operator that a plain array stands for."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nlrd_jax import kernels
from nlrd_jax._numerics import spectral, wiener
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray, Data, Number, Shape, Spectrum, Symbol
from nlrd_jax.physics._blurs import blur, checked_kernel
from nlrd_jax.physics._operator import Operator

# Whatever may be given as a blur. None is no blur.
Blur: TypeAlias = ArrayLike | Sequence[object] | Operator | None


class Convolution(Operator):
    """Periodic convolution, which needs no FFT to pull on a whole observation, and no iteration to invert."""

    leaves = ("kernel", "otf")
    is_convolution = True
    otf: Spectrum = None  # type: ignore[assignment]

    def __init__(self, kernel: AnyArray) -> None:
        self.kernel = kernel

    @classmethod
    def of_spectrum(cls, otf: Spectrum, shape: Shape) -> "Convolution":
        """One that is on its grid already, and so needs no kernel."""
        return unchecked_copy(object.__new__(cls), kernel=None, otf=otf, shape=shape)

    @property
    def extent(self) -> Shape:
        return self.shape if self.kernel is None else self.kernel.shape

    @property
    def blurs(self) -> Sequence[AnyArray]:
        return [self.kernel]

    @property
    def arguments(self) -> dict[str, AnyArray | int]:
        return {"kernel": self.kernel}

    def normalised(self) -> "Convolution":
        return Convolution(kernels.normalised(self.kernel))

    def placed(self, places: Sequence[np.ndarray], scene: Shape) -> Operator:
        if not is_concrete(self.kernel):
            return self
        return Convolution(kernels.embedded(np.asarray(self.kernel), tuple(map(len, places))))

    def simulate(self, image: np.ndarray, boundary: str) -> np.ndarray:
        self.image_shape(image.shape)
        return blur(image, np.asarray(self.kernel), boundary)

    def on_grid(self, like: Data) -> "Convolution":
        kernel = jnp.asarray(self.kernel, like.dtype)
        return self.of_spectrum(spectral.transfer_function(kernel, like.shape), like.shape)

    def forward(self, u_hat: Spectrum) -> Data:
        return spectral.ifft(self.otf * u_hat, self.shape)

    def adjoint(self, y: Data) -> Spectrum:
        return jnp.conj(self.otf) * spectral.fft(y)

    @property
    def power(self) -> Symbol:
        return spectral.abs2(self.otf)

    def pull(self, f: Data, f_hat: Spectrum, u_hat: Spectrum) -> Spectrum:
        return jnp.conj(self.otf) * (f_hat - self.otf * u_hat)

    def wiener(
        self, f: Data, f_hat: Array, weight: Number | Symbol, observed: Data | float = 1.0
    ) -> Spectrum:
        return spectral.times(1 / wiener.normal(self.power, weight, f), jnp.conj(self.otf) * f_hat)


def as_operator(kernel: object, ndim: int) -> Operator:
    """An operator from whatever stands for one. `ndim` is the number of axes that no blur has."""
    # A `Capture` stands for its blur.
    if isinstance(operator := getattr(kernel, "operator", kernel), Operator):
        return operator
    if isinstance(kernel, str):
        raise ValueError(
            f"the kernel is the text {kernel!r}; pass an array, such as estimate_kernel(image) or "
            "io.read_kernel(path)"
        )
    return Convolution(np.ones((1,) * ndim) if kernel is None else checked_kernel(kernel))  # type: ignore[arg-type]
