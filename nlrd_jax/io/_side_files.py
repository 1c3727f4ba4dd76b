"""The files beside an image in which GIS programs keep its place, its mask and its overviews."""

from pathlib import Path

# Endings that follow the whole name, and those that replace its suffix.
_AFTER_NAME = (".aux.xml", ".aux", ".msk", ".ovr", ".msk.ovr", ".msk.aux.xml", ".ovr.aux.xml")
_AFTER_STEM = (".wld", ".prj", ".tab", ".rpb", "_rpc.txt", ".rrd", ".aux")
# These only repeat the pixels.
OVERVIEWS = (".ovr", ".rrd", ".ovr.aux.xml")
_IMAGES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".img", ".shp", ".asc", ".bil")


def _existing(base: Path, ending: str) -> list[Path]:
    spellings = dict.fromkeys(base.with_name(base.name + x) for x in (ending, ending.upper()))
    return [path for path in spellings if path.is_file()][:1]


def _world_endings(path: Path) -> tuple[str, ...]:
    suffix = path.suffix.lower()
    return (suffix[:2] + suffix[-1] + "w", suffix + "w") if len(suffix) > 2 else ()


def side_files(path: Path) -> list[Path]:
    """Those that exist."""
    stem = path.with_name(path.stem)
    found = [side for ending in _AFTER_NAME for side in _existing(path, ending)]
    return found + [side for ending in _world_endings(path) + _AFTER_STEM for side in _existing(stem, ending)]


def outdated_by_replacing(path: Path) -> list[Path]:
    """The side files of an image that is about to be replaced, less those that another one may share."""
    if not path.is_file():
        return []
    stem = path.with_name(path.stem)
    others = [other for ending in _IMAGES for other in _existing(stem, ending) if other.name != path.name]
    shared = {side for other in others for side in side_files(other)}
    return [side for side in side_files(path) if side not in shared]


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
