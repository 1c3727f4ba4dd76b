from pathlib import Path

import jax
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import nlrd_jax as nlrd
from tests.capture.test_record import CLEAN, GRAY, KERNEL, shot

QUICK = ("-m", "tikhonov")


def photograph(name, clean=CLEAN):
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(shot(clean, KERNEL).round().clip(0, 255).astype("u1")).save(name)
    return np.asarray(Image.open(name))


@pytest.mark.parametrize("flags", [(), ("--linear",), pytest.param(("--scale", 2), marks=pytest.mark.slow)])
def test_a_saved_capture_repeats_the_run(flags, run):
    pixels = photograph("a.png")
    assert run("restore", "a.png", "-k", "disk:2", "-o", "plain.png", *flags, *QUICK)[0] == 0
    code, output, _ = run("restore", "a.png", "-k", "disk:2", "--save-capture", "a.npz", *flags, *QUICK)
    assert code == 0 and "Noise:" in output
    assert run("restore", "a.png", "--capture", "a.npz", "-o", "again.png", *QUICK)[0] == 0
    for name in ("a.restored.png", "again.png"):
        assert_array_equal(Image.open(name), Image.open("plain.png"))
    in_python = nlrd.restore(pixels, nlrd.load("a.npz"), model="tikhonov")
    assert_allclose(in_python.clip(0, 255), Image.open("plain.png"), atol=0.51)


def test_a_series_gets_the_treatment_of_its_first_frame(run):
    frames = [photograph(f"frames/{index}.png", gain * GRAY) for index, gain in enumerate((1, 0.4))]
    assert run("restore", "frames", "-o", "out", "-k", "disk:2", "--save-capture", "a.npz", *QUICK)[0] == 0
    expected = nlrd.restore(frames[1], nlrd.estimate_capture(frames[0], KERNEL), model="tikhonov")
    assert_allclose(Image.open("out/1.png"), expected, atol=0.51)


def test_each_channel_of_a_stack_has_its_own_part_of_the_capture(run):
    stack = np.array(
        [[shot(t * GRAY, KERNEL, 2), shot(t * 9 * GRAY, KERNEL, 40)] for t in (0.5, 1, 1.5)], "f4"
    )
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    assert run("restore", "a.tif", "-k", "disk:2", "--save-capture", "a.npz", *QUICK)[0] == 0
    assert nlrd.load("a.npz").noise == tuple(nlrd.estimate_capture(x, KERNEL).noise[0] for x in stack[1])
    expected = nlrd.restore(stack[2, 1], nlrd.estimate_capture(stack[1, 1], KERNEL), model="tikhonov")
    assert_allclose(tifffile.imread("a.restored.tif")[2, 1], expected, atol=0.05)


@pytest.mark.slow
def test_an_exported_file_takes_real_pixels(run):
    image = 257 * shot(CLEAN[:40, :48], KERNEL).astype("f4")
    nlrd.save(capture := nlrd.estimate_capture(image, KERNEL, channel_axis=-1), "a.npz")
    assert run("export", "tv", "--shape", "40,48,3", "--capture", "a.npz", "-o", "a.jax")[0] == 0
    result = jax.export.deserialize(bytearray(Path("a.jax").read_bytes())).call(image)
    assert_allclose(result, nlrd.restore(image, capture, model="tv"), atol=0.1 * 257)


def test_an_exported_file_takes_any_number_of_images(run):
    assert run("export", "tv", "--shape", "16,16", "--kernel", "disk:2", "--batch", "-o", "a.jax")[0] == 0
    solver, frames = (
        jax.export.deserialize(bytearray(Path("a.jax").read_bytes())),
        CLEAN[:16, :16].T.astype("f4"),
    )
    expected = nlrd.solve(nlrd.load("tv"), frames[-1], nlrd.kernels.disk(2), boundary="open").u
    for count in 1, 3:
        assert_allclose(solver.call(frames[-count:])[-1], expected, atol=0.05)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("restore a.png --capture a.npz -k disk:2", "leave one of them out"),
        ("restore gray.png --capture a.npz", "has 1 channels, and the capture is of 3"),
        ("restore a.png --capture a.png", "not a whole nlrd capture"),
        ("restore a.png --capture none.npz", "no such file"),
        ("restore a.png -k none -m a.npz", "nlrd-jax capture"),
        ("restore a.png -k none --save-capture a.npz", "already exists"),
        ("restore a.png -k none --save-capture a.png --overwrite", "name of its own"),
        ("export --shape 40,48 --capture a.npz -o a.jax", "3 channels"),
        ("export --shape 40,48,3 --capture a.npz --noise 5 -o a.jax", "leave those options out"),
    ],
)
def test_bad_commands(arguments, words, run):
    nlrd.save(nlrd.estimate_capture(photograph("a.png"), KERNEL, channel_axis=-1), "a.npz")
    photograph("gray.png", GRAY)
    code, _, (complaint,) = run(*arguments.split())
    assert code == 1 and words in complaint


def test_a_blank_first_frame_is_passed_over_and_a_repeat_finishes_the_rest(run):
    frames = [photograph(f"frames/{index}.png", GRAY) for index in (1, 2)]
    Image.fromarray(0 * frames[0]).save("frames/0.png")
    command = ("restore", "frames", "-o", "out", "-k", "disk:2", "--save-capture", "a.npz", *QUICK)
    code, output, _ = run(*command)
    assert code == 0 and "0.png: is blank" in output and not np.any(Image.open("out/0.png"))
    assert nlrd.load("a.npz").noise == nlrd.estimate_capture(frames[0], KERNEL).noise
    Path("out/2.png").unlink()
    assert "holds it already" in run(*command)[1]
    assert_array_equal(Image.open("out/2.png"), Image.open("out/1.png"))


@pytest.mark.parametrize("name", ["a.fits", "a.tif", "a.npy", "a.png"])
def test_the_type_of_a_file_does_not_change_its_capture(name, run):
    pixels = (200 * shot(GRAY, KERNEL)).clip(0).astype(np.uint16)
    nlrd.io.write_image(name, nlrd.io.Image(pixels, "YX"))
    assert run("restore", name, "-k", "disk:2", "--save-capture", "a.npz", *QUICK)[0] == 0
    saved, expected = nlrd.load("a.npz"), nlrd.estimate_capture(pixels, KERNEL)
    assert jax.tree.structure(saved) == jax.tree.structure(expected)
    jax.tree.map(assert_allclose, saved, expected)
