import numpy as np
import rasterio

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
MARK = np.arange(24) % 3  # what the `restore` fixture adds along X


def picture(*lead, dtype=np.uint16):
    return np.random.default_rng(0).integers(20, 200, (*lead, 20, 24)).astype(dtype)


def geotiff(path, pixels, then=lambda file: None, **options):
    pixels = pixels.reshape(-1, *pixels.shape[-2:])
    with rasterio.open(path, "w", "GTiff", *pixels.shape[::-1], dtype=pixels.dtype, **options) as file:
        file.write(pixels)
        then(file)
