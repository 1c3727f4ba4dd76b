"""`python -m nlrd_jax`, the same as `nlrd`."""

from nlrd_jax.cli import _as_program

if __name__ == "__main__":
    _as_program()
