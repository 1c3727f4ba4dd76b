import warnings

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose

import nlrd_jax as nlrd
from nlrd_jax.io import read_kernel

VALUES = np.array([[0, 0.25, 1.5], [2, -0.125, 0.001]])
KERNEL = VALUES / VALUES.sum()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0,0.25,1.5\n2,-0.125,0.001",
        "0;0,25;1,5\r\n2;-0,125;1,00E-03\r\n;;\r\n",
        "sep=;\nNoyau mesuré;;\n\n0;0,25;1,5\n;;\n2;-0,125;0,001\n",
        "0\t0,25\t1,5\r2\t-0,125\t0,001\r",
        "% saved by MATLAB\n   0.0e+00   2.5e-01   1.5D+00\n   2.0e+00  -1.25e-01   1.0e-03\n",
        "0 0,25 1,5\n2 -0,125 0,001\n",
        '"0","0,25","1,5"\n"2","-0,125","0,001"\n',
        "PSF 2 x 3\n0, 0.25, 1.5,  # top\n2, -0.125, 0.001,\nEnd of table\n",
        ",0,1,2\n0,0,0.25,1.5\n1,2,-0.125,0.001\n",
        " \tX0\tX1\tX2\n1\t0\t0.25\t1.5\n2\t2\t-0.125\t0.001\n",
        "k = [0 .25 1.5;\n 2 -.125 .001];\n",
        ",,,\n,0,0.25,1.5\n,2,-0.125,0.001\n",
    ],
)
def test_text(text, encoding, tmp_path):
    (tmp_path / "k.CSV").write_bytes(text.encode(encoding))
    assert_allclose(read_kernel(tmp_path / "k.CSV"), KERNEL)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,3\n4,5\n", "line 2 has 2 numbers"),
        ("1,x,3\n4,5,6\n7,8,9\n", "line 1 has 'x'"),
        ("1,2,3\n4,,6\n", "line 2"),
        ("1,2,3\n4,5,#N/A\n", "line 2"),
        ("1,NaN,3\n4,5,6\n", "NaN"),
        ("1 -1\n-1 1\n", "sums to zero"),
        ("just words\n", "no table"),
        ("0,25\n0,75\n", "decimal-point .* decimal-comma"),
        ("1,200\t3\n4\t5\n", "decimal-point .* decimal-comma"),
    ],
)
def test_bad_or_ambiguous_text(text, words, tmp_path):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_kernel(tmp_path / "k.txt")


def test_binary_formats(tmp_path):
    np.save(tmp_path / "k.npy", VALUES[None, None])
    np.savez(tmp_path / "k.npz", psf=VALUES, sigma=2.0)
    scipy.io.savemat(tmp_path / "k.mat", {"psf": VALUES, "note": "hello"})
    tifffile.imwrite(tmp_path / "k.tif", VALUES)
    fits.writeto(tmp_path / "k.fits", VALUES)
    for path in tmp_path.iterdir():
        assert_allclose(read_kernel(path), KERNEL)


def test_matlab_cells_can_be_chosen(tmp_path):
    cell = np.empty((1, 2), object)
    cell[0] = [np.ones((3, 3)), VALUES]
    scipy.io.savemat(tmp_path / "5.mat", {"kernels": cell})
    with h5py.File(tmp_path / "73.mat", "w", userblock_size=512) as file:
        references = [file.create_dataset(f"#refs#/{i}", data=x.T).ref for i, x in enumerate(cell[0])]
        file.create_dataset("kernels", data=np.array([references], h5py.ref_dtype).T)
    with (tmp_path / "73.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"kernels\{1\} \(3x3\), kernels\{2\} \(2x3\)"):
            read_kernel(path)
        assert_allclose([read_kernel(path, select=name) for name in (2, "kernels{2}")], [KERNEL] * 2)


def test_colour_kernels(tmp_path):
    gray = np.array([[0, 50], [200, 5]], np.uint8)
    imagecodecs.imwrite(tmp_path / "gray.png", np.dstack([gray] * 3))
    assert_allclose(read_kernel(tmp_path / "gray.png"), gray / 255)
    imagecodecs.imwrite(tmp_path / "colour.png", np.dstack([gray.T, gray, gray.T]).copy())
    with pytest.raises(ValueError, match="red .* green .* blue .* mean"):
        read_kernel(tmp_path / "colour.png")
    assert_allclose(read_kernel(tmp_path / "colour.png", select="green"), gray / 255)


@pytest.mark.parametrize("noise", [0, 2])
def test_a_background_is_reported_and_can_be_removed(noise, tmp_path, rng):
    kernel = nlrd.kernels.gaussian(1.5, 21)
    np.save(tmp_path / "k.npy", 1e5 * kernel + rng.normal(100, noise, kernel.shape))
    with pytest.warns(nlrd.KernelWarning, match="background of .* 31%"):
        read_kernel(tmp_path / "k.npy")
    assert_allclose(read_kernel(tmp_path / "k.npy", background="auto"), kernel, atol=2e-4)


@pytest.mark.parametrize(
    "kernel", [nlrd.kernels.disk(3), nlrd.kernels.gaussian(2, 16), nlrd.kernels.motion(15, 40)]
)
def test_a_corner_centre_is_reported_and_can_be_moved(kernel, tmp_path):
    kernel = np.pad(kernel, 3)
    np.save(tmp_path / "k.npy", np.fft.ifftshift(kernel))
    with pytest.warns(nlrd.KernelWarning, match="corner"):
        read_kernel(tmp_path / "k.npy")
    assert_allclose(read_kernel(tmp_path / "k.npy", corner=True), kernel)


def test_sound_kernels_raise_no_alarm(tmp_path):
    make = nlrd.kernels
    sound = [
        make.average(7),
        make.disk(5),
        make.motion(20, 135),
        make.motion(9, 0),
        np.pad(make.disk(2), (1, 20)),
    ]
    sound += [make.gaussian(sigma, size) for sigma in (0.5, 2, 5) for size in (3, 5, 9, 15)]
    for kernel in sound + [make.shake(21, seed=seed) for seed in range(20)]:
        np.save(tmp_path / "k.npy", kernel)
        with warnings.catch_warnings(action="error"):
            assert_allclose(read_kernel(tmp_path / "k.npy"), kernel)


def test_transfer_functions_and_pickles_are_refused(tmp_path):
    otf = np.fft.fft2(np.fft.ifftshift(np.pad(nlrd.kernels.disk(3), 20)))
    for values, words in ((otf, "transfer function"), (otf.real, "transfer function")):
        np.save(tmp_path / "k.npy", values)
        with pytest.raises(ValueError, match=words):
            read_kernel(tmp_path / "k.npy")
    np.savez(tmp_path / "k.npz", k=np.array([print], object))
    with pytest.raises(ValueError, match="pickled"):
        read_kernel(tmp_path / "k.npz")


def test_matlab_volumes_and_sparse_matrices(tmp_path):
    volume = np.random.default_rng(0).uniform(size=(3, 4, 5))
    matrix = scipy.sparse.csc_matrix(VALUES)
    scipy.io.savemat(tmp_path / "5.mat", {"volume": np.moveaxis(volume, 0, -1), "sparse": matrix})
    with h5py.File(tmp_path / "7.mat", "w", userblock_size=512) as file:
        file["volume"] = volume.transpose(0, 2, 1)
        file.create_group("sparse").update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
        file["sparse"].attrs["MATLAB_sparse"] = 2
    with (tmp_path / "7.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    numbers = "\n".join(map(str, np.moveaxis(volume, 0, -1).ravel("F")))
    entries = "\n".join(f"{i + 1} {j + 1} {VALUES[i, j]}" for i, j in np.argwhere(VALUES))
    (tmp_path / "octave.mat").write_text(
        f"# Created by Octave\n# name: volume\n# type: matrix\n# ndims: 3\n 4 5 3\n{numbers}\n\n\n"
        f"# name: sparse\n# type: sparse matrix\n# nnz: 5\n# rows: 2\n# columns: 3\n{entries}\n"
    )
    for name in ("5.mat", "7.mat", "octave.mat"):
        assert_allclose(read_kernel(tmp_path / name, select="volume"), volume / volume.sum())
        assert_allclose(read_kernel(tmp_path / name, select="sparse"), KERNEL)
        with pytest.raises(ValueError, match=r"several kernels.*volume \(3x4x5\)"):
            read_kernel(tmp_path / name)
