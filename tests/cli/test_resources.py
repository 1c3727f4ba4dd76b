"""The cache, the memory and the devices that a command uses."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest

from nlrd_jax._numerics import programs
from nlrd_jax.cli import _helpers, _process
from nlrd_jax.restoration import _job


def test_the_least_lately_used_programs_go_first(tmp_path):
    for age, name in enumerate("cabd"):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    programs.trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c"]


def test_a_program_for_one_core_is_not_found_on_many(tmp_path, monkeypatch):
    for count in (1, 2, 2):
        monkeypatch.setattr(programs, "cores", lambda count=count: count)
        programs.Programs(tmp_path, 2**20).find("double", [1.0], lambda: jax.jit(lambda x: 2 * x).lower(1.0))
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("mode", "is_used"), [(0o777, False), (0o700, True)])
def test_a_named_cache_that_others_can_write_is_not_used(mode, is_used, tmp_path, monkeypatch):
    changes = {}
    tmp_path.chmod(mode)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jax.config, "update", changes.__setitem__)
    _process.start_jax()
    assert changes.get("jax_enable_compilation_cache", True) == is_used


@pytest.mark.parametrize(("platforms", "shared"), [("cpu", 4), ("cuda", 0)])
def test_no_second_process_claims_a_gpu(platforms, shared, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    monkeypatch.setattr(_process, "is_ours", True)
    sources = [tmp_path / str(number) for number in range(4)]
    for source in sources:
        source.touch()
    assert len(_helpers.sorted_out(sources, 2)[0]) == shared


def test_xlas_lack_of_memory_gets_one_line(run, monkeypatch):
    def exhausted(*_, **options):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes")

    monkeypatch.setattr(_job, "solve_tile", exhausted)
    np.save("a.npy", np.eye(20))
    code, _, (line,) = run("restore", "a.npy", "-k", "none")
    assert code == 1 and "a.npy: out of memory" in line and not Path("a.restored.npy").exists()
