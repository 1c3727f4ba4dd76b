import os
import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import zarr

from nlrd_jax import io
from nlrd_jax.cli._jobs import staging
from nlrd_jax.restoration import _job
from tests.io.pictures import PLACE, geotiff, picture

NOISE = np.random.default_rng(1).integers(0, 255, (300, 320), np.uint8)
FORMATS = ["a.png", "a.jpg", "a.tif", "geo.tif", "a.pgm", "a.npy", "a.fits", "a.fits.gz", "a.zarr"]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def existing(name):
    if name == "geo.tif":
        geotiff(name, NOISE, lambda file: file.write_mask(NOISE > 9), **PLACE)
    else:
        io.write_image(name, io.Image.plain(NOISE))
    return io.read_image(name)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("share", [0.001, 0.5, 0.97, 0.9999])
def test_a_full_disk_leaves_the_old_file(name, share, run):
    image = existing(name)
    io.write_image(name, image, overwrite=True)
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * max(map(len, before.values()))), limits[1]))
    try:
        with pytest.raises(ValueError, match="cannot be written"):
            io.write_image(name, image, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_failure_at_the_last_moment_leaves_the_old_file(name, call, run, monkeypatch):
    image, real = existing(name), getattr(os, call)
    Path(name + ".aux.xml").write_text("<PAMDataset/>")
    before = contents()

    def failing(*args):
        if call == "fsync" or (Path(args[0]).parent.name == "new" and Path(args[1]).name == name):
            raise OSError(5, "Input/output error")
        return real(*args)

    monkeypatch.setattr(os, call, failing)
    with pytest.raises(ValueError, match="cannot be written"):
        io.write_image(name, image.replace(pixels=image.pixels[::-1]), overwrite=True)
    assert contents() == before


@pytest.mark.parametrize("shared", [False, True])
def test_overwriting_removes_what_described_the_old_file(shared, run):
    geotiff("a.tif", picture(), **PLACE)
    for name in (
        "a.tif.ovr",
        "a.tif.msk",
        "a.tif.aux.xml",
        "a.TFW",
        "a.RPB",
        "a.wld",
        "a.png" if shared else "a.txt",
    ):
        Path(name).write_text("old")
    io.write_image("a.tif", io.Image.plain(picture()), overwrite=True)
    kept = ["a.RPB", "a.png", "a.tif", "a.wld"] if shared else ["a.tif", "a.txt"]
    assert sorted(map(str, contents())) == kept


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_a_link_is_written_through(name, run):
    io.write_image(f"data/{name}", io.Image.plain(picture()))
    Path(name).symlink_to(f"data/{name}")
    io.write_image(name, io.Image.plain(picture() + 1), overwrite=True)
    assert Path(name).is_symlink() and np.array_equal(io.read_image(f"data/{name}").pixels, picture() + 1)


def test_a_world_file_follows_its_picture(restore):
    io.write_image("a.png", io.Image.plain(picture(dtype=np.uint8)))
    Path("a.pgw").write_text("10\n0\n0\n-10\n5\n5\n")
    assert restore("a.png", "a.png", "--overwrite")[2] == restore("a.png", "b.jpg")[2] == []
    for name in ("a.png", "b.jpg"):
        with rasterio.open(name) as file:
            assert file.transform[:6] == (10, 0, 0, 0, -10, 10)
    assert "side files" in restore("a.png", "c.npy")[2][0]


def test_a_tile_is_on_the_disk_before_its_mark(run, monkeypatch):
    layout = {"shape": (8, 8), "dtype": "u1", "chunks": (4, 4)}
    with staging.Staging.open(Path("a.tif"), "job", False, [layout]) as folder:
        synced = []
        monkeypatch.setattr(
            staging, "sync", lambda *paths: synced.append((paths[0].name, folder.clipped("t")))
        )
        folder.store("t", 0, np.s_[4:8, 0:4], np.ones((4, 4), "u1"), 3)
        assert synced == [("c.1.0", None)] and folder.clipped("t") == 3


@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.pgm", "folder.zarr"])
def test_what_cannot_be_written_is_refused_before_the_work(target, restore, monkeypatch):
    monkeypatch.delattr(_job.Job, "gather")
    np.save("a.npy", picture(5))
    Path("folder.zarr").mkdir()
    code, _, (complaint,) = restore("a.npy", target, "--overwrite")
    assert code == 1 and target in complaint


def test_a_store_can_replace_itself(restore):
    zarr.create_array("a.zarr", data=picture(), attributes={"note": 1})
    shutil.copytree("a.zarr", "copy.zarr")
    assert restore("a.zarr", "a.zarr", "--overwrite")[0] == restore("copy.zarr", "b.zarr")[0] == 0
    assert np.array_equal(zarr.open_array("a.zarr")[:], zarr.open_array("b.zarr")[:])
    assert zarr.open_array("a.zarr").attrs["note"] == 1


@pytest.mark.parametrize("name", ["a.fits", "a.npy", "a.png", "a.tif", "a.zarr"])
def test_overwriting_spares_what_only_shares_the_stem(name, run):
    image = existing(name)
    others = {"a.tab": "star\tflux", "a.aux": "\\relax", "a.prj": "a project", "a.rrd": "RRD\0", "a.tex": ""}
    for other, text in others.items():
        Path(other).write_text(text)
    io.write_image(name, image, overwrite=True)
    assert {other: Path(other).read_text() for other in others} == others


@pytest.mark.parametrize(("raster", "survives"), [("a.png", False), ("b.png", True)])
def test_a_mapinfo_table_goes_only_with_the_raster_that_it_names(raster, survives, run):
    image = existing("a.png")
    Path("a.tab").write_text(f'!table\nDefinition Table\n  File "{raster}"\n  Type "RASTER"')
    io.write_image("a.png", image, overwrite=True)
    assert Path("a.tab").exists() == survives


@pytest.mark.parametrize(
    ("taken", "overwrite", "words"),
    [
        (("site.prj", "site.shp"), False, "is taken"),
        (("site.prj", "site.gpkg", "site.pgw"), True, "is taken"),
        (("site.pgw",), False, "--overwrite"),
        (("site.pgw",), True, None),
    ],
)
def test_a_side_file_replaces_no_other_file(taken, overwrite, words, run):
    existing("scan.png")
    Path("scan.pgw").write_text(world := "10\n0\n0\n-10\n5\n5\n")
    Path("scan.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt())
    for name in taken:
        Path(name).write_text("theirs")
    before, image = contents(), io.read_image("scan.png")
    if words is None:
        io.write_image("site.png", image, overwrite=overwrite)
        assert Path("site.pgw").read_text() == world
    else:
        with pytest.raises(ValueError, match=words):
            io.write_image("site.png", image, overwrite=overwrite)
        assert contents() == before
