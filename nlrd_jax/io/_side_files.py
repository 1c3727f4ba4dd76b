"""The files beside an image in which GIS programs keep its place, its mask and its overviews."""

import glob
from pathlib import Path

from nlrd_jax.errors import FileError

# Endings that follow the whole name, and so belong to one file alone.
_AFTER_NAME = (".aux.xml", ".aux", ".msk", ".ovr", ".msk.ovr", ".msk.aux.xml", ".ovr.aux.xml")
# Endings that replace the suffix. Programs look for them only beside these formats.
_AFTER_STEM = (".wld", ".rpb", "_rpc.txt")
_GEOREFERENCED = (
    ".tif",
    ".tiff",
    ".btf",
    ".png",
    ".jpg",
    ".jpeg",
    ".jfif",
    ".bmp",
    ".webp",
    ".pgm",
    ".ppm",
    ".pnm",
)
# Other programs use these endings too, so such a file must start as MapInfo's or ERDAS's does.
_SIGNATURES = {".tab": b"!table", ".aux": b"ehfa_header_tag", ".rrd": b"ehfa_header_tag"}
# These only repeat the pixels.
OVERVIEWS = (".ovr", ".rrd", ".ovr.aux.xml")
# Any other file of the same stem may be a data set, with a claim on the side files.
_NOTES = (".txt", ".md", ".log", ".json", ".xml")


def _existing(base: Path, ending: str) -> list[Path]:
    spellings = dict.fromkeys(base.with_name(base.name + x) for x in (ending, ending.upper()))
    return [path for path in spellings if path.is_file()][:1]


def _world_endings(path: Path) -> tuple[str, ...]:
    suffix = path.suffix.lower()
    return (suffix[:2] + suffix[-1] + "w", suffix + "w") if len(suffix) > 2 else ()


def _names(side: Path, signature: bytes, image: Path) -> bool:
    """Whether a side file is of its kind, and says that it describes this image."""
    with side.open("rb") as stream:
        start = stream.read(2**16).lower()
    return start.startswith(signature) and image.name.encode(errors="replace").lower() in start


def _by_stem(path: Path) -> list[Path]:
    """The side files that other data sets of the same stem may use too."""
    if path.suffix.lower() not in _GEOREFERENCED:
        return []
    stem = path.with_name(path.stem)
    found = [side for ending in _AFTER_STEM for side in _existing(stem, ending)]
    # A projection means nothing to an image without a world file.
    if any(_existing(stem, ending) for ending in (*_world_endings(path), ".wld")):
        found += _existing(stem, ".prj")
    return found


def side_files(path: Path) -> list[Path]:
    """Those that exist."""
    stem = path.with_name(path.stem)
    found = [side for ending in _AFTER_NAME for side in _existing(path, ending)]
    if path.suffix.lower() in _GEOREFERENCED:
        found += [side for ending in _world_endings(path) for side in _existing(stem, ending)]
        for ending, signature in _SIGNATURES.items():
            found += [side for side in _existing(stem, ending) if _names(side, signature, path)]
    return found + _by_stem(path)


def _owned(path: Path) -> list[Path]:
    """The side files that nothing else may share."""
    sides = side_files(path)
    siblings = path.parent.glob(f"{glob.escape(path.stem)}.*") if sides else ()
    others = [
        other
        for other in siblings
        if other.stem == path.stem and other not in (path, *sides) and other.suffix.lower() not in _NOTES
    ]
    shared = {side for other in others for side in side_files(other)} | set(_by_stem(path) if others else ())
    return [side for side in sides if side not in shared]


def outdated_by_replacing(path: Path) -> list[Path]:
    """The side files that go when this image is replaced."""
    return _owned(path) if path.is_file() else []


def check_room(written: Path, path: Path, overwrite: bool) -> None:
    """Refuse to move the side files of `written` beside `path`, if that would destroy another file."""
    for side in written.parent.iterdir():
        old = path.with_name(side.name)
        if side == written or not old.exists() or (old.is_file() and old.read_bytes() == side.read_bytes()):
            continue
        if old not in _owned(path):
            raise FileError(f"{path}: needs a {old.name} of its own, and that is taken; choose another name")
        if not overwrite:
            raise FileError(f"{old}: already exists; choose another name, or replace it with --overwrite")


def carried(path: Path) -> dict[str, bytes]:
    """The contents of a picture's side files, under patterns for their names."""
    return {
        "{name}" + side.name[len(path.name) :]
        if side.name.startswith(path.name)
        else "{stem}" + side.name[len(path.stem) :]: side.read_bytes()
        for side in side_files(path)
        if not side.name.lower().endswith(OVERVIEWS)
    }


def write_beside(path: Path, contents: dict[str, bytes]) -> None:
    """Write what `carried` read. A world file takes the ending that goes with the new format."""
    for pattern, data in contents.items():
        is_world = pattern.lower().endswith("w")
        name = (
            path.stem + _world_endings(path)[0]
            if is_world
            else pattern.format(name=path.name, stem=path.stem)
        )
        path.with_name(name).write_bytes(data)
