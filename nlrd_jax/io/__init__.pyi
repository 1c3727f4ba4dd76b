from .files import read_image as read_image
from .files import read_images as read_images
from .files import write_image as write_image
from .folder import ImageFolder as ImageFolder
from .image import Image as Image
from .kernel_files import read_kernel as read_kernel
