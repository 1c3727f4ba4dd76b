"""What the command does only in a process of its own."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import imagecodecs
import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax.cli import _helpers
from tests.cli.test_restore import DISK, KERNEL, F

pytestmark = pytest.mark.slow


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    environment = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}

    def call(*words, **variables):
        words = [sys.executable, "-m", "nlrd_jax", *words, *DISK, "-m", "paper", "--overwrite"]
        return subprocess.run(words, env=environment | variables, capture_output=True, text=True)

    return call


def test_a_second_restore_traces_nothing_and_a_damaged_program_is_made_again(command):
    imagecodecs.imwrite("a.png", F)

    def traces():
        result = command("restore", "a.png", JAX_LOG_COMPILES="1")
        expected = nlrd.restore(F, KERNEL, model="paper").clip(0, 255)
        assert result.returncode == 0 and np.abs(imagecodecs.imread("a.restored.png") - expected).max() < 0.6
        return "tracing" in result.stderr

    assert traces() and not traces()
    for program in Path().glob("**/*.program"):
        os.truncate(program, 400)
    assert traces() and not traces()


def test_other_commands_compile_once_and_a_damaged_cache_heals(command):
    imagecodecs.imwrite("a.png", F)

    def log():
        return command("evaluate", "a.png", JAX_EXPLAIN_CACHE_MISSES="1").stderr

    first, second = log(), log()
    assert "PERSISTENT COMPILATION CACHE MISS" in first and "PERSISTENT COMPILATION CACHE MISS" not in second
    for entry in Path().glob("cache/*/*/jit__solved*"):
        os.truncate(entry, 40)
    healing, healed = log(), log()
    assert "COMPILATION CACHE MISS" in healing and "COMPILATION CACHE MISS" not in healed
    assert "nlrd: warning" not in healing + healed


def test_a_shared_folder_gives_the_same_files_and_names_the_bad_one(command):
    Path("in").mkdir()
    for number in range(12):
        imagecodecs.imwrite(f"in/{number}.png", np.roll(F, number))
    Path("in/5.png").write_text("no picture")
    alone, shared = (command("restore", "in", "-o", n, "--workers", n) for n in "12")
    assert alone.returncode == shared.returncode == 1 and "5.png" in shared.stderr
    # Processes finish their files in any order, and each gives a warning once.
    assert set(alone.stderr.splitlines()) == set(shared.stderr.splitlines())
    assert shared.stdout.count("wrote") == 11
    assert all(path.read_bytes() == Path("2", path.name).read_bytes() for path in Path("1").iterdir())


def attempt(path):
    """Waits in the test's own process until the helper has taken a file, which may kill it."""
    if os.getpid() == int(os.environ["TEST_PARENT"]):
        deadline = time.monotonic() + 100
        while not any(path.parent.glob("*.helped")) and time.monotonic() < deadline:
            time.sleep(0.05)
    else:
        path.with_suffix(".helped").touch()
        if path.parent.name == "fatal":
            os._exit(1)
    path.touch(exist_ok=False)
    return path.name == "1"


@pytest.mark.parametrize("fate", ["healthy", "fatal"])
def test_a_helper_takes_files_and_its_loss_loses_none(fate, tmp_path, monkeypatch):
    monkeypatch.setenv("TEST_PARENT", str(os.getpid()))
    (tmp_path / fate).mkdir()
    sources = [tmp_path / fate / str(number) for number in range(5)]
    with _helpers.started(1) as helpers:
        assert _helpers.share(helpers, sources, attempt) == 1
    assert all(map(Path.exists, sources)) and any((tmp_path / fate).glob("*.helped"))


@pytest.mark.slow
def test_a_terminal_shows_each_stage_and_users_compiler_options_give_the_same(tmp_path, photo):
    kernel = nlrd.kernels.disk(2)
    np.save(tmp_path / "a.npy", f := nlrd.degrade(photo, kernel, noise=2, boundary="open"))
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "nlrd_jax", "restore", tmp_path / "a.npy", "-k", "disk:2"]
    environment = {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"TERM": "xterm", "COLUMNS": "120", "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError), os.fdopen(ours, "rb", 0) as screen:
            while text := screen.read(4096):
                shown += text
    stages = [shown.index(word) for word in (b"starting", b"measuring the noise", b"restoring", b"wrote")]
    assert process.returncode == 0 and stages == sorted(stages)
    np.testing.assert_allclose(np.load(tmp_path / "a.restored.npy"), nlrd.restore(f, kernel), atol=0.05)
