"""Estimating the noise of an image: its level, its rise with the signal, and its spectrum."""
