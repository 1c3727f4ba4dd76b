"""Working through many files, past the bad ones."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import typer

from nlrd_jax.cli import _process, terminal
from nlrd_jax.errors import FileError

_NAMED = 10


def _beside(path: Path) -> Path:
    """`photo.restored.jpg` for `photo.jpg`, and `folder.restored` for a folder."""
    from nlrd_jax.io.files import ending, is_folder, written_name

    path = path if path.name not in ("", "..") else path.resolve()
    has_files = is_folder(path)
    path = path if has_files else path.with_name(written_name(path.name))
    end = 0 if has_files else len(ending(path))
    end += 4 * path.name[: len(path.name) - end].lower().endswith(".ome")
    cut = len(path.name) - end
    return path.with_name(f"{path.name[:cut]}.restored{path.name[cut:]}")


def destinations(inputs: Sequence[Path], output: Path | None) -> dict[Path, Path]:
    """Each source file with the file to write. Several sources keep their names, in the folder `output`."""
    from nlrd_jax.io.files import SUFFIXES, ending, image_paths, is_zarr, passed_over, written_name

    for folder in (path for path in inputs if path.is_dir() and not is_zarr(path)):
        if names := [path.name + "/" * path.is_dir() for path in passed_over(folder)]:
            more = f", and {len(names) - _NAMED} more" * (len(names) > _NAMED)
            terminal.say(f"{folder}: passed over what is no image: {', '.join(names[:_NAMED])}{more}")
    if output is None:
        return {
            source: _beside(path) if source == path else _beside(path) / written_name(source.name)
            for path in inputs
            for source in image_paths([path])
        }
    sources = list(dict.fromkeys(image_paths(inputs)))
    is_folder = not is_zarr(output) and output.is_dir() and output.suffix.lower() != ".zarr"
    if sources == list(inputs) and len(sources) == 1 and output.suffix and not is_folder:
        return {sources[0]: output}
    if not is_folder and (output.exists() or ending(output) in SUFFIXES):
        raise FileError(f"{output}: is not a folder, which this input needs; give -o a folder's name")
    taken: dict[str, Path] = {}
    for source in sources:
        if taken.setdefault(source.name, source) != source:
            raise FileError(
                f"{source}: has the same name as {taken[source.name]}; run them into separate folders"
            )
    return {source: output / written_name(source.name) for source in sources}


def attempt(work: Callable[[Path], None], source: Path) -> bool:
    """Do the work on a file, and name it if that fails. Returns whether it did."""
    try:
        work(source)
    except (ValueError, OSError) as error:
        terminal.complain(f"error: {error}" if isinstance(error, FileError) else f"error: {source}: {error}")
        return True
    except (MemoryError, RuntimeError) as error:
        if not _process.is_out_of_memory(error):
            raise
        terminal.complain(f"error: {source}: {_process.OUT_OF_MEMORY}")
        return True
    return False


def attempt_each(sources: Iterable[Path], work: Callable[[Path], None]) -> int:
    """Do the work on each file, past those that fail. Returns how many did."""
    return sum(attempt(work, source) for source in sources)


def finish(failures: int) -> None:
    """Exit with an error code if anything failed."""
    if failures:
        raise typer.Exit(1)


def report_written(target: Path, clipped: float) -> None:
    """Name the output, and say if its type clipped it."""
    note = (
        f" ({100 * clipped:.2g}% of values clipped to the type's range; --float keeps them)"
        if clipped
        else ""
    )
    terminal.say(f"wrote {target}{note}")


def _observation_of(clean: Path, observed: Path) -> Path:
    """The degraded version of a clean file: `observed` itself, or the file in it with the same stem."""
    from nlrd_jax.io.files import image_paths

    candidates = image_paths([observed])
    if candidates == [observed]:
        return observed
    matches = [p for p in candidates if p.name == clean.name] or [
        p for p in candidates if p.stem == clean.stem
    ]
    if len(matches) != 1:
        raise FileError(f"{clean}: has {len(matches)} files of its name in {observed}; give it exactly one")
    return matches[0]


def observations(inputs: Sequence[Path], observed: Sequence[Path]) -> dict[Path, Path | FileError]:
    """Each clean file with its observation, or why it has none. `observed` has one path, or one per input."""
    from nlrd_jax.io.files import image_paths

    if len(observed) not in (1, len(inputs)):
        raise ValueError(f"--observed is given {len(observed)} times; give it once, or once for each input")
    found: dict[Path, Path | FileError] = {}
    for given, place in zip(inputs, itertools.cycle(observed)):
        for clean in image_paths([given]):
            try:
                found[clean] = _observation_of(clean, place)
            except FileError as error:
                found[clean] = error
    return found
