"""Reading and writing images and kernels. Nothing here imports JAX."""

from nlrd_jax.io.files import read_image, read_images, write_image
from nlrd_jax.io.folder import ImageFolder
from nlrd_jax.io.image import Image
from nlrd_jax.io.kernel_files import read_kernel

__all__ = ["Image", "ImageFolder", "read_image", "read_images", "read_kernel", "write_image"]
