"""Error bars on the image, against Monte Carlo."""

import jax
import numpy as np
import pytest
import tifffile

import nlrd_jax as nlrd
from tests.physics.test_noise_spectra import SMOOTH

KERNEL, KEY = nlrd.kernels.disk(1.5), jax.random.key(0)
CLEAN = nlrd.samples.load("camera")[100:148, 200:248]
APERTURE = np.hypot(*(np.indices(CLEAN.shape) - 24)) < 5


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("name", "noise"),
    [("tv", nlrd.Noise(4, spectrum=SMOOTH)), ("balanced", nlrd.Noise(2, 0.3))],
    ids=["correlated", "photons"],
)
def test_it_agrees_with_monte_carlo(name, noise):
    shots = [nlrd.degrade(CLEAN, KERNEL, noise=noise, seed=seed) for seed in range(200)]
    options = {"boundary": "periodic", "find_defects": False, "trust_kernel": True}
    capture, model = nlrd.estimate_capture(shots[0], KERNEL, noise=noise, **options), nlrd.load(name)
    results = np.array([nlrd.apply(model, shot, capture) for shot in shots])
    pixels = nlrd.propagate_noise(model, shots[0], capture, key=KEY)
    total = nlrd.propagate_noise(model, shots[0], capture, key=KEY, of=lambda u: (u * APERTURE).sum())
    assert np.median(np.abs(pixels / results.std(0) - 1)) < 0.2
    assert float(total) == pytest.approx(results[:, APERTURE].sum(1).std(), rel=0.2)


@pytest.mark.slow
def test_the_command_writes_it_in_tiles_too(run):
    tifffile.imwrite("in.tif", f := nlrd.degrade(CLEAN, KERNEL, boundary="open").astype("f4"))
    words = "restore in.tif -k disk:1.5 -m tikhonov --noise 3 --keep-defects --tile 24 --save-error error.tif"
    code, said, _ = run(*words.split())
    capture = nlrd.estimate_capture(f, KERNEL, noise=3, find_defects=False)
    expected = nlrd.propagate_noise("tikhonov", f, capture, key=KEY)
    assert code == 0 and "leaves out bias" in said
    assert np.median(tifffile.imread("error.tif") / expected) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_the_command_takes_the_spacing_from_a_stacks_voxel_size(run, rng):
    stack = rng.normal(100, 10, (8, 24, 24)).astype("f4")
    sizes = {"axes": "ZYX", "PhysicalSizeZ": 0.6, "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.2}
    tifffile.imwrite("in.ome.tif", stack, metadata=sizes)
    np.save("psf.npy", psf := nlrd.kernels.gaussian(0.6, ndim=3))
    _, said, _ = run(*["restore", "in.ome.tif", "-k", "psf.npy", "-m", "tv", "-o", "out.tif"])
    spaced, plain = (nlrd.restore(stack, psf, model="tv", spacing=x) for x in ((3, 1, 1), None))
    assert "3 : 1 : 1" in said and np.std(tifffile.imread("out.tif") - spaced) < 0.01 * np.std(plain - spaced)
