"""The numerical core: operators, time schemes, `step` and `solve`. Pure JAX, with no files."""
