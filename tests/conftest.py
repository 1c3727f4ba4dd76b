import collections
import gc
import os
import shutil
import subprocess
import sys
import tempfile

import jax
import numpy as np
import psutil
import pytest
from hypothesis import settings

import nlrd_jax as nlrd
from nlrd_jax import cli
from nlrd_jax._numerics.memory import release_freed

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Compiling takes most of the time, and these nearly halve it.
QUICK_TO_COMPILE = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=1",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
    # The workers keep the cores busy, so XLA's threads would only wait for one another.
    "--xla_cpu_multi_thread_eigen=false",
    "--xla_disable_hlo_passes=cpu-parallel-task-assigner",
)


def xla_knows(flag):
    """XLA aborts the process on a flag that its release lacks, so another process tries it."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    return subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True).returncode == 0


def pytest_configure(config):
    """Workers and subprocesses share one fresh compilation cache, or that in NLRD_TEST_CACHE."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.mkdtemp(prefix="nlrd-tests-")
        os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("NLRD_TEST_CACHE", folder)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        every = " ".join(QUICK_TO_COMPILE)
        known = every if xla_knows(every) else " ".join(filter(xla_knows, QUICK_TO_COMPILE))
        os.environ.setdefault("XLA_FLAGS", known)
    # Tracing makes many small objects, and a fifth of its time would go on looking for garbage among them.
    gc.set_threshold(100_000, 20, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # JAX has read the environment already.
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    counts = collections.Counter()
    for item in items:
        if (marker := item.get_closest_marker("quick")) and not item.get_closest_marker("slow"):
            counts[item.function] += 1
            if counts[item.function] > marker.args[0]:
                item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="module", autouse=True)
def bounded_memory():
    """JAX keeps every compiled program, and over the slow tests those would fill more than 7 GB a worker."""
    yield
    if psutil.Process().memory_info().rss > 4e9:
        jax.clear_caches()
        gc.collect()
        release_freed()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def photo():
    return nlrd.samples.load("camera")[90:202, 180:292]


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX compiles."""
    events = []

    def note(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run `nlrd` in an empty folder, and return its exit code, its output and its lines of complaint."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        capsys.readouterr()
        code = cli.main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return code, captured.out, captured.err.splitlines()

    return command
