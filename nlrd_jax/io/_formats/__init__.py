"""One module for each file format, with `read(path, options)` and `write(path, images)`."""
