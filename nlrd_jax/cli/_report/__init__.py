"""A page that shows what was done to a file."""
