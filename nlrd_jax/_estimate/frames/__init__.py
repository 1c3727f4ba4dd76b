"""From several exposures of one scene to one image, its kernel and its noise."""
