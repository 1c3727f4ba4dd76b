"""The checker that `test_shapes` gives to jaxtyping."""

from typing import Self

from beartype import BeartypeConf, beartype


def checked(function):
    """beartype resolves `Self` only for a whole class, and jaxtyping hands it one method at a time."""
    function.__annotations__ = {
        name: hint for name, hint in function.__annotations__.items() if hint is not Self
    }
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True))
