"""From arrays in any units to periodic problems and back: channels, noise, borders and tiles."""
