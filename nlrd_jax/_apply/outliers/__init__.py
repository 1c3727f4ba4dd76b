"""Outlier detection: weighing each pixel by whether the blur explains it."""
