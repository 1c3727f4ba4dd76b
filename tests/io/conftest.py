import numpy as np
import pytest

from nlrd_jax.restoration import _job


@pytest.fixture
def restore(run, monkeypatch):
    """`nlrd restore`, with a stand-in for the solver whose effect shows where each axis and gap went."""

    def shifted(job, tile, settled, parts):
        raw = tile.assemble(parts)[:, *tile.inner]
        return _job.Restored(np.nan_to_num(raw) + np.arange(raw.shape[-1]) % 3)

    monkeypatch.setattr(_job.Job, "restore_tile", shifted)
    return lambda source, target, *more: run("restore", source, "-o", target, "-k", "none", "-m", "tv", *more)
