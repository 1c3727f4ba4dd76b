"""What OME-XML says of each image."""

from xml.etree import ElementTree


def pixels(xml: str) -> list[dict[str, str]]:
    """The attributes of each image's `Pixels`, in order. XML that cannot be parsed describes none."""
    try:
        return [element.attrib for element in ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels")]
    except ElementTree.ParseError:
        return []


def claimed_shapes(xml: str) -> list[list[int]]:
    """The sizes that it states. tifffile makes a list of all the planes before it looks for any."""
    return [[int(sizes.get(f"Size{axis}", 1)) for axis in "TCZYX"] for sizes in pixels(xml)]
