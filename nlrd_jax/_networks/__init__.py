"""The weights, the loader and the layers of the auxiliary networks. `training/NAME.py` makes each file."""
