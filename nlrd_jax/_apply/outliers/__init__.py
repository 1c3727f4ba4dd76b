"""Finding the pixels that the blur does not explain, with a network that was trained through the solver."""
