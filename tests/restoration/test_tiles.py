import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlrd_jax as nlrd
from nlrd_jax._apply import pipeline
from nlrd_jax._apply.solving import solve_planes
from nlrd_jax._estimate.request import make_request
from nlrd_jax.restoration import _job
from nlrd_jax.restoration._tiling import plan_tiles

CLEAN = nlrd.samples.load("camera")[:400]
KERNEL = nlrd.kernels.motion(9, 30)
F = nlrd.degrade(CLEAN, KERNEL, boundary="open")


def planned(shape, kernel, model="balanced"):
    return _job.plan_job(shape, 1, make_request(shape, 1, kernel, {}), nlrd.load(model))


@given(st.integers(1, 900), st.integers(1, 900), st.integers(40, 300), st.sampled_from(["open", "periodic"]))
def test_tiles_cover_the_scene_once(height, width, side, boundary):
    scene, covered = np.arange(height * width).reshape(1, height, width), np.zeros((height, width))
    for tile in plan_tiles((height, width), np.ones((2, 3)) / 6, boundary, side):
        covered[tile.core] += 1
        assert np.array_equal(
            tile.assemble([scene[:, *w] for w in tile.sources])[:, *tile.inner], scene[:, *tile.core]
        )
    assert np.all(covered == 1)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("model", "boundary"),
    [
        ("balanced", "open"),
        ("balanced", "periodic"),
        *(pytest.param(x, "open", marks=pytest.mark.slow) for x in ("best", "tuned", "paper")),
    ],
)
def test_no_seam_shows(model, boundary):
    f = F if boundary == "open" else nlrd.degrade(CLEAN, KERNEL)
    whole, tiled = (
        nlrd.restore(f, KERNEL, model=model, boundary=boundary, tile=tile) for tile in (None, 176)
    )
    assert 0 < np.abs(tiled - whole).max() < 2
    assert abs(nlrd.psnr(tiled, CLEAN) - nlrd.psnr(whole, CLEAN)) < 0.05


@pytest.mark.parametrize(("kernel", "most"), [(KERNEL, 1.7), (nlrd.kernels.motion(20, 60), 3.5)])
@pytest.mark.parametrize("shape", [(3000, 4000), (8192, 8192), (300, 30000)])
def test_halos_cost_little_and_tiles_are_bounded(shape, kernel, most):
    tiling = planned(shape, kernel).tiling
    assert tiling.count * np.prod(tiling.grid) < most * np.prod(shape) and np.prod(tiling.grid) < 2.7e6


@pytest.mark.parametrize("model", ["balanced", "best"])
@pytest.mark.parametrize("shape", [(3000, 4000), (1301, 1777), (5000, 257), (2049, 2049)])
def test_chosen_tiles_keep_to_the_cells_and_fit_their_grid(shape, model):
    tiling, cell = planned(shape, KERNEL, model=model).tiling, nlrd.load(model).traits.cell
    assert tiling.count > 1
    for tile in tiling:
        assert all(
            (core.start - inner.start) % cell == 0 for core, inner in zip(tile.core, tile.inner, strict=True)
        )
    for side, halo, grid, k in zip(tiling.sides, tiling.halo, tiling.grid, KERNEL.shape, strict=True):
        assert side + 2 * halo + k < grid


@pytest.mark.quick(1)
@pytest.mark.parametrize("shape", [(64, 512, 512), (200, 300, 300), (30, 1024, 1024)])
def test_a_psf_as_large_as_its_stack_has_bounded_tiles(shape):
    lines = np.ix_(*(1 / (4 + (np.arange(n) - n // 2) ** 2) ** 0.7 for n in shape))
    with pytest.warns(nlrd.KernelWarning, match="haze"):
        job = planned(shape, lines[0] * lines[1] * lines[2])
    assert np.prod(job.tiling.grid) < 14e6
    assert np.unravel_index(job.request.operator.kernel.argmax(), job.request.operator.extent)[1:] == (31, 31)


def test_tiles_without_data_are_skipped(monkeypatch):
    calls = []
    monkeypatch.setattr(pipeline, "solve_planes", lambda *args: calls.append(1) or solve_planes(*args))
    f = np.full(F.shape, np.nan)
    f[:100, :100] = F[:100, :100]
    assert np.isfinite(nlrd.restore(f, KERNEL, tile=176)).all() and len(calls) == 1


@pytest.mark.slow
def test_a_dask_array_stays_lazy():
    reads, colour, mask = [], np.dstack([F, F[::-1]]), CLEAN > 5
    source = da.from_array(colour, (150, 333, 1)).map_blocks(
        lambda x: reads.append(1) or x, meta=np.array(()), dtype=float
    )
    lazy = nlrd.restore(source, KERNEL, channel_axis=-1, mask=mask, tile=176)
    assert isinstance(lazy, da.Array) and lazy.shape == colour.shape and not reads
    np.testing.assert_allclose(
        lazy.compute(), nlrd.restore(colour, KERNEL, channel_axis=-1, mask=mask, tile=176), atol=0.05
    )
