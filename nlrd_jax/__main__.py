"""`python -m nlrd_jax`, the same as `nlrd`."""

import sys

from nlrd_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
