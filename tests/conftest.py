import os

import jax
import numpy as np
import pytest
from hypothesis import settings

import nlrd_jax as nlrd
from nlrd_jax import cli

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Commands must not write to the cache of whoever runs the tests."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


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
