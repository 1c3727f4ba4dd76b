"""From pixels in any units to what the solver is told. `builder` is the way in."""
