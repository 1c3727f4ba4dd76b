"""What OME-XML says of each image."""

import re
from xml.etree import ElementTree

from nlrd_jax._numerics.grids import Regridding


def pixels(xml: str) -> list[dict[str, str]]:
    """The attributes of each image's `Pixels`, in order. XML that cannot be parsed describes none."""
    try:
        return [element.attrib for element in ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels")]
    except ElementTree.ParseError:
        return []


def claimed_shapes(xml: str) -> list[list[int]]:
    """The sizes that it states. tifffile makes a list of all the planes before it looks for any."""
    return [[int(sizes.get(f"Size{axis}", 1)) for axis in "TCZYX"] for sizes in pixels(xml)]


def of_one(xml: str, axis: str, index: int) -> str:
    """The XML of the image that lies at one place along an axis."""

    def plane(found: re.Match[str]) -> str:
        place = f'The{axis}="{index}"'
        return found[0].replace(place, f'The{axis}="0"') if place in found[0] else ""

    xml = re.sub(r"<((?:\w+:)?Plane)\b(?:[^>]*/>|.*?</\1>)", plane, xml, flags=re.S)
    return re.sub(rf'\bSize{axis}="\d+"', f'Size{axis}="1"', xml)


def regridded(xml: str, change: Regridding) -> str:
    """The XML, with the sizes of its images and of their pixels on another grid."""
    xml = re.sub(r'(\bSize[XY]=")(\d+)', lambda x: x[1] + str(change.length(int(x[2]))), xml)
    return re.sub(r'(\bPhysicalSize[XY]=")([^"]+)', lambda x: x[1] + repr(float(x[2]) / change.zoom), xml)
