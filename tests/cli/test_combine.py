"""`nlrd combine`, on each kind of input."""

import csv
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import nlrd_jax as nlrd
from tests.restoration.test_combine import CLEAN, error, shot

FRAMES = (
    np.array([shot(i, noise=12, shift=(i, -1.5 * i)) for i in range(4)]).round().clip(0, 255).astype("u1")
)
PLAIN = ("-k", "none", "--strength", "0", "-m", "tikhonov")


def test_a_folder_keeps_the_references_metadata_and_the_report_lists_each_frame(run):
    Path("lights").mkdir()
    for number, frame in zip(
        (8, 9, 10, 11, 12), [*FRAMES, nlrd.samples.load("coins")[:112, :112]], strict=True
    ):
        fits.writeto(f"lights/{number}.fits", frame.astype("f4"), fits.Header({"NUMBER": number}))
    code, said, (warning,) = run("combine", "lights", *PLAIN, "--report", "frames.csv")
    assert code == 0 and "combined 4 of 5" in said and "12.fits: it shows another scene" in warning
    assert (
        error(fits.getdata("lights.combined.fits")) < 7 and fits.getval("lights.combined.fits", "NUMBER") == 8
    )
    rows = list(csv.DictReader(Path("frames.csv").read_text().splitlines()))
    np.testing.assert_allclose([float(x["shift x"]) for x in rows[:4]], [0, -1.5, -3, -4.5], atol=0.1)
    assert (
        sum(float(x["weight"]) for x in rows) == pytest.approx(1, abs=1e-3) and "dropped" in rows[4]["kernel"]
    )
    assert run("combine", "lights", *PLAIN, "--reference", 3, "-o", "third.fits")[0] == 0
    assert fits.getval("third.fits", "NUMBER") == 10


def test_a_video_gives_what_its_frames_do(run):
    with av.open("clip.avi", "w") as file:
        stream = file.add_stream("ffv1", rate=10, width=112, height=112, pix_fmt="gray")
        for frame in [*(av.VideoFrame.from_ndarray(x, "gray") for x in FRAMES), None]:
            file.mux(stream.encode(frame))
    assert run("combine", "clip.avi", *PLAIN, "-o", "out.png", "--report", "page.html")[::2] == (0, [])
    expected = nlrd.combine(FRAMES, None, strength=0, model="tikhonov")
    np.testing.assert_allclose(Image.open("out.png"), expected.clip(0, 255), atol=0.6)
    np.testing.assert_allclose(
        nlrd.combine("clip.avi", None, strength=0, model="tikhonov"), expected, atol=0.01
    )
    assert Path("page.html").read_text().count("clip.avi, frame") == 5


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_each_channel_of_a_recording_is_combined_or_restored_in_windows(kind, run):
    sizes = {"unit": "um", "finterval": 2.0} if kind == "imagej" else {"PhysicalSizeX": 0.2}
    series = np.stack([FRAMES, 255 - FRAMES], 1)
    tifffile.imwrite("in.tif", series, metadata={"axes": "TCYX"} | sizes, **{kind: True})
    assert run("combine", "in.tif", *PLAIN, "-o", "one.tif")[::2] == (0, [])
    assert run("combine", "in.tif", *PLAIN, "-o", "all.tif", "--window", 4)[::2] == (0, [])
    with tifffile.TiffFile("one.tif") as one, tifffile.TiffFile("all.tif") as every:
        assert (one.series[0].axes, every.series[0].axes, one.series[0].kind) == ("CYX", "TCYX", kind)
        assert error(255 - one.asarray()[1]) < 7 and error(every.asarray()[0, 0]) < 8


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["0.png"], "only frame"),
        (["0.png", "small.png"], "small.png has the shape"),
        (["0.png", "1.png", "-o", "1.png", "--overwrite"], "one of the frames"),
        (["0.png", "1.png", *["-k", "disk:1"] * 3], "3 kernels for 2 frames"),
        (["0.png", "1.png", "--reference", 3], "one of the 2 frames"),
        (["0.png", "1.png", "--window", 2, "-o", "out.png"], "cannot hold a stack"),
        (["0.png", "1.png", "--report", "report.pdf"], ".html or .csv"),
        (["cut.avi"], "cut.avi: is damaged"),
    ],
)
def test_bad_input_gets_one_line(words, complaint, run):
    for name, pixels in ("0", FRAMES[0]), ("1", FRAMES[1]), ("small", CLEAN[:50].astype("u1")):
        Image.fromarray(pixels).save(f"{name}.png")
    Path("cut.avi").write_text("#EXTM3U\n0.png\n")
    code, _, (line,) = run("combine", *words)
    assert code == 1 and complaint in line
