"""Reading and writing images and kernels. Nothing here imports JAX.

The names are listed in `__init__.pyi`, and load on first use, so that opening a model imports no image codec.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
