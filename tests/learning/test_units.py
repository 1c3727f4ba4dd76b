"""A model is used exactly as it was trained."""

import csv
import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

import nlrd_jax as nlrd
from nlrd_jax.learning._data import Dataset
from nlrd_jax.learning._examples import Source
from training.pictures import tinted

KERNEL = nlrd.kernels.disk(2)


def stars(seed):
    rng, sky = np.random.default_rng(seed), np.full((96, 96), 300.0)
    sky[tuple(rng.integers(4, 92, size=(2, 40)))] += rng.uniform(2e3, 4e4, 40)
    return sky.astype(np.uint16), 15


def dim(seed):
    return (100 + 3 * nlrd.samples.load(["coins", "camera"][seed])[100:196, 200:296]).astype(np.uint16), 10


def colour(seed):
    return tinted(dim(seed)[0] / 4, np.random.default_rng(seed)).astype(np.uint8), 3


@pytest.mark.quick(1)
@pytest.mark.parametrize("scene", [stars, dim, pytest.param(colour, marks=pytest.mark.slow)])
@pytest.mark.parametrize("stated", [True, False])
def test_the_training_loss_is_the_error_of_restore(scene, stated):
    (clean, noise), axis = scene(0), -1 if scene is colour else None
    f = nlrd.degrade(clean, KERNEL, noise=noise, channel_axis=axis)
    noise = noise if stated else None
    pair = nlrd.Pair(f, clean, 9 * KERNEL, noise=noise, channel_axis=axis)
    result = nlrd.fit("paper", [pair], steps=10, updates=8, validation=[pair], validate_every=1)
    before, after = (
        np.mean(
            (nlrd.restore(f, KERNEL, model=m, noise=noise, boundary="periodic", channel_axis=axis) - clean)
            ** 2
        )
        for m in (nlrd.load("paper").replace(steps=10, tol=None, keeps_levels=True), result.model)
    )
    assert after < 0.98 * before
    assert after / before == pytest.approx(min(result.validation.values()) / result.validation[0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "flags", "start"),
    [
        (stars, (), "tv"),
        (dim, (), "nlrd"),
        (dim, (), "tv"),
        (colour, (), "tv"),
        (colour, ("--linear",), "tv"),
    ],
)
def test_restore_gains_what_train_reports(scene, flags, start, run):
    for seed, name in enumerate(["train.tif", "held.tif"]):
        clean, noise = scene(seed)
        tifffile.imwrite(name, clean)
    options = ("-k", "disk:2", "--noise", noise, *flags)
    training = ("--init", start, "--validation", "held.tif", "--updates", 40, "--crop", 48)
    code, output, _ = run("train", "train.tif", "-o", "m.npz", *training, *options)
    log = csv.DictReader(Path("m.loss.csv").read_text().splitlines())
    losses = [float(x) for row in log if (x := row["validation_loss"])]
    light = (lambda x: ((x.clip(0) / 255 + 0.055) / 1.055) ** 2.4) if flags else (lambda x: x)
    errors = []
    for model in (start, "m.npz"):
        run("degrade", "held.tif", "-o", "f.tif", *options, "--overwrite")
        run("restore", "f.tif", "-o", "u.tif", "-m", model, "--float", "--overwrite", *options)
        errors.append(np.mean((light(imagecodecs.imread("u.tif")) - light(clean.astype(float))) ** 2))
    gain = 10 * np.log10(errors[0] / errors[1])
    assert code == 0 and gain == pytest.approx(float(re.search(r"([-+][\d.]+) dB", output)[1]), abs=0.3)
    assert gain == pytest.approx(10 / np.log(10) * (losses[0] - min(losses)), abs=0.3)
    assert gain > 1 or scene is not stars


def test_a_crop_keeps_the_units_of_its_scene():
    sky = np.full((64, 64), 300.0)
    sky[2, 2] = 1e5
    source = Source(Dataset([sky], nlrd.Degradation(KERNEL, noise=20)), 16, nlrd.NLRD())
    planes = [example.observation.leading[0] for example in source.batch(5, [0])]
    # Stretched to 0-255 by itself, a crop of blank sky would have a noise level of about 40.
    assert [plane.noise for plane in planes] == pytest.approx([20 * 255 / (1e5 * KERNEL.max())] * 5, rel=0.03)
    assert [plane.peak for plane in planes] == pytest.approx([255] * 5)
