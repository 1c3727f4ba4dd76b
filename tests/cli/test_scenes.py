import contextlib
import os
import signal
from pathlib import Path

import dask
import distributed
import numpy as np
import pytest
import rasterio
import tifffile
import zarr

import nlrd_jax as nlrd
from nlrd_jax.cli import terminal
from nlrd_jax.cli._jobs.staging import Staging
from nlrd_jax.io._formats import tiff

KERNEL = nlrd.kernels.disk(2)
SCENE = np.round(
    100 * nlrd.degrade(nlrd.samples.load("camera")[:400], KERNEL, boundary="open") + 3000
).astype(np.uint16)
BYTES = (SCENE // 128).astype(np.uint8)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
TILED = ("--kernel", "disk:2", "--tile", 128)


@pytest.fixture(scope="module")
def expected():
    return np.rint(nlrd.restore(SCENE, KERNEL, tile=128).astype(float))


@pytest.fixture
def on_tile(monkeypatch):
    """Set a function to be called with the number of tiles done."""

    def install(function):
        def show(done=0, total=None, stage=""):
            return total and function(done)

        monkeypatch.setattr(terminal, "progress", lambda *_: contextlib.nullcontext(show))

    return install


@pytest.mark.parametrize(
    "layout", [{}, {"tile": (64, 64), "compression": "zlib"}, {"rowsperstrip": 7, "compression": "lzw"}]
)
def test_tiff_is_streamed(layout, expected, run, monkeypatch):
    monkeypatch.setattr(tiff, "_SMALL", 0)
    tifffile.imwrite("a.tif", SCENE, **layout)
    assert run("restore", "a.tif", "-o", "b.tif", *TILED)[0] == 0
    assert np.abs(tifffile.imread("b.tif") - expected).max() <= 1
    assert sorted(path.name for path in Path().iterdir()) == ["a.tif", "b.tif"]


@pytest.mark.slow
def test_georeferencing_passes_through_zarr(expected, run):
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.1, 0, 5, 0, -0.1, 50), "nodata": 0}
    with rasterio.open("a.tif", "w", "GTiff", 512, 400, 1, dtype="uint16", **place) as file:
        file.write(SCENE, 1)
    assert (
        run("restore", "a.tif", "-o", "b.zarr", *TILED)[0]
        == run("restore", "b.zarr", "-o", "c.tif", *TILED)[0]
        == 0
    )
    assert np.abs(zarr.open_array("b.zarr")[:] - expected).max() <= 1
    with rasterio.open("c.tif") as result:
        assert (result.crs, result.transform, result.nodata) == tuple(place.values())


def test_an_interrupted_run_resumes(expected, run, on_tile, monkeypatch):
    def interrupt(done):
        if done == 5:
            raise KeyboardInterrupt

    zarr.save_array("a.zarr", SCENE)
    on_tile(interrupt)
    assert (
        run("restore", "a.zarr", "-o", "b.zarr", *TILED, "--workers", 1)[0] != 0
        and not Path("b.zarr").exists()
    )
    on_tile(lambda done: None)
    assert "other settings" in run("restore", "a.zarr", "-o", "b.zarr", *TILED, "--noise", 9)[2][0]
    stored, store = [], Staging.store
    monkeypatch.setattr(Staging, "store", lambda *args: stored.append(1) or store(*args))
    assert run("restore", "a.zarr", "-o", "b.zarr", *TILED)[0] == 0
    assert len(stored) == 16 - 5 and np.abs(zarr.open_array("b.zarr")[:] - expected).max() <= 1


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(expected, run, on_tile):
    tifffile.imwrite("a.tif", SCENE)
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
        victims = [cluster.workers[0].pid]
        on_tile(lambda done: done == 3 and os.kill(victims.pop(), signal.SIGKILL))
        code, _, complaints = run(
            "restore", "a.tif", "-o", "b.tif", *TILED, "--scheduler", cluster.scheduler_address
        )
    assert code == 0, complaints
    assert not victims and np.abs(tifffile.imread("b.tif") - expected).max() <= 1


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (np.dstack([BYTES, BYTES // 4, BYTES[::-1] // 4]), {"photometric": "cielab"}),
        (np.stack([BYTES, BYTES[::-1], BYTES[:, ::-1]]), {"photometric": "rgb", "planarconfig": "separate"}),
        (np.stack([SCENE, SCENE[::-1]]), {"imagej": True, "metadata": {"axes": "TYX"}}),
    ],
)
@pytest.mark.slow
def test_streaming_keeps_a_tiffs_layout(pixels, options, run):
    tifffile.imwrite("a.tif", pixels, **options)
    assert run("restore", "a.tif", "-o", "b.tif", *TILED, "-m", "tikhonov")[0] == 0
    assert run("restore", "a.tif", "-o", "whole.tif", *TILED[:2], "-m", "tikhonov")[0] == 0
    with tifffile.TiffFile("a.tif") as source, tifffile.TiffFile("b.tif") as result:
        assert result.series[0].axes == source.series[0].axes
    tiled, whole, given = (
        nlrd.io.read_image(f"{name}.tif").pixels.astype(int) for name in ("b", "whole", "a")
    )
    assert np.abs(tiled - whole).max() <= max(np.ptp(given) / 255, 1) < np.abs(tiled - given).max() / 4


def kill_on_storing():
    Staging.store = lambda *_: os._exit(1)


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["worker", "scheduler"])
def test_a_lost_cluster_gives_one_line(lost, run, on_tile):
    tifffile.imwrite("a.tif", SCENE)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=100, **LOOPBACK) as cluster,
    ):
        if lost == "worker":
            with distributed.Client(cluster, set_as_default=False) as client:
                client.run(kill_on_storing)
        else:
            on_tile(lambda done: done == 1 and cluster.close())
        address = cluster.scheduler_address
        code, _, complaints = run(
            "restore", "a.tif", "-o", "b.tif", *TILED, "-m", "tv", "--scheduler", address
        )
    ours = [line for line in complaints if line.startswith("nlrd")]
    assert code == 1 and len(ours) == 1 and lost in ours[0] and not Path("b.tif").exists()


def test_a_second_run_into_the_same_output_is_refused(expected, run, on_tile):
    def start_another(done):
        if done == 3 and not refusals:
            refusals.append(None)
            refusals[0] = run("restore", "a.tif", "-o", "b.tif", "-k", "disk:1", "--tile", 128, "--overwrite")

    refusals = []
    on_tile(start_another)
    tifffile.imwrite("a.tif", SCENE)
    assert run("restore", "a.tif", "-o", "b.tif", *TILED)[0] == 0
    ((code, _, (complaint,)),) = refusals
    assert code == 1 and "another run is writing it" in complaint
    assert np.abs(tifffile.imread("b.tif") - expected).max() <= 1
    assert sorted(path.name for path in Path().iterdir()) == ["a.tif", "b.tif"]
