import numpy as np
import pytest
import tifffile
from astropy import wcs
from astropy.io import fits

from nlrd_jax import io, kernels
from nlrd_jax.io._pixel_size import pixel_size

PIXELS = np.zeros((40, 40), "f4")


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -0.36, "CDELT2": 0.36, "CUNIT1": "arcsec", "CUNIT2": "arcsec"},
        {"CDELT1": 20.0, "CDELT2": 20.0, "CUNIT1": "mas", "CUNIT2": "mas"},
        {"PC1_1": -1e-4, "PC2_2": 1e-4},
        {"PC1_1": 0.6, "PC2_1": 0.8, "PC1_2": -0.8, "PC2_2": 0.6, "CDELT1": 1e-4, "CDELT2": 2e-4},
        {"CD1_1": 3e-5, "CD2_1": 4e-5, "CD1_2": -4e-5, "CD2_2": 3e-5},
    ],
)
def test_a_fits_pixel_is_as_wide_as_astropy_says(cards, run):
    fits.writeto(
        "a.fits", PIXELS, header := fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"} | cards)
    )
    expected = wcs.WCS(header).proj_plane_pixel_scales()[0].to_value("arcsec")
    assert pixel_size(io.read_image("a.fits")) == (pytest.approx(expected), "arcsec")


def test_each_ome_series_has_its_own_size_and_unit(run):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for rows, size, unit in ((30, 0.4, "µm"), (40, 65, "nm")):
            file.write(PIXELS[:rows], metadata={"PhysicalSizeX": size, "PhysicalSizeXUnit": unit})
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").encode("ascii", "xmlcharrefreplace"))
    assert [pixel_size(image)[0] for image in io.read_images("a.ome.tif")] == pytest.approx([0.4, 0.065])


def test_a_psf_has_the_pixels_of_the_extension_that_is_chosen(run):
    fine = fits.PrimaryHDU(kernels.gaussian(4.0), fits.Header({"PIXELSCL": 0.025}))
    fits.HDUList([fine, fits.ImageHDU(kernels.gaussian(1.0), fits.Header({"PIXELSCL": 0.1}))]).writeto(
        "psf.fits"
    )
    fits.writeto("a.fits", PIXELS, fits.Header({"PIXSCALE": 0.1}))
    assert (
        run("restore", "a.fits", "-k", "psf.fits", "--kernel-select", "1", "--save-kernel", "used.npy")[0]
        == 0
    )
    np.testing.assert_allclose(np.load("used.npy"), kernels.gaussian(1.0), atol=1e-12)


def test_an_absurd_count_of_planes_is_refused_at_once(run):
    tifffile.imwrite("a.ome.tif", PIXELS)
    tifffile.tiffcomment(
        "a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace('SizeZ="1"', 'SizeZ="700000000"')
    )
    with pytest.raises(ValueError, match="claims"):
        io.read_image("a.ome.tif")
