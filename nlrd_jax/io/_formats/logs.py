"""Keeping the decoders' logs off the terminal."""

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def errors_raised(logger: str) -> Iterator[None]:
    """Drop a library's chatter, and raise what it logs as an error.

    tifffile, for one, logs a broken chain of pages and carries on without them. A tag of an unknown
    type is no damage: the TIFF standard tells readers to skip it.
    """
    errors = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "invalid data type" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    logging.getLogger(logger).addFilter(note)
    try:
        yield
    finally:
        logging.getLogger(logger).removeFilter(note)
    if errors:
        raise ValueError(errors[0])
