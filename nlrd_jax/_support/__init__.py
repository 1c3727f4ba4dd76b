"""Safe writing, archives, names as text and labelled pictures, for the layers that touch files."""
