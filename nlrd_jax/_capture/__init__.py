"""The record of how a scene was captured: its blur, noise, units and planes."""
