"""Measuring a scene once, on samples of it, to make its capture. No model runs here."""
