import json
import socket
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import nlrd_jax as nlrd
from tests.learning import devices


def reports(*argument_lists):
    processes = [
        subprocess.Popen([sys.executable, devices.__file__, *arguments], stdout=subprocess.PIPE)
        for arguments in argument_lists
    ]
    try:
        return [json.loads(process.communicate(timeout=300)[0].splitlines()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def on_one_device():
    return devices.learned()


@pytest.mark.slow
def test_two_devices(on_one_device):
    (report,) = reports([])
    assert report["devices"] == 2 and report["learned"] == pytest.approx(on_one_device, rel=1e-4)
    training, inference = report["programs"]
    assert "all-reduce" in training and "all-reduce" not in inference
    assert not any(
        word in training + inference for word in ("all-gather", "all-to-all", "collective-permute")
    )
    images = np.random.default_rng(0).uniform(0, 255, (3, 16, 16))
    np.testing.assert_allclose(
        report["batch"], [nlrd.solve(nlrd.NLRD(), f, devices.KERNEL, steps=3).u for f in images], atol=0.01
    )


@pytest.mark.slow
def test_two_processes(on_one_device):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for report in reports([address, "0"], [address, "1"]):
        assert report["devices"] == 2 and report["learned"] == pytest.approx(on_one_device, rel=1e-4)


def test_a_folder_is_read_lazily(tmp_path):
    for number in range(40):
        np.save(tmp_path / f"{number}.npy", np.eye(1024, dtype=np.uint8))
    tracemalloc.start()
    try:
        total = sum(image.sum() for image in nlrd.io.ImageFolder(tmp_path))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == 40 * 1024 * 255 and peak < 40 * 8 * 1024**2 / 2
