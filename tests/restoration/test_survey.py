import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nlrd_jax._estimation.survey import survey


@given(st.integers(1, 90), st.integers(1, 300), st.sampled_from([0, 0.5, 0.999, 1]), st.integers(0, 99))
def test_the_two_greatest_levels_are_counted(side, levels, missing, seed):
    rng = np.random.default_rng(seed)
    band = np.minimum(rng.geometric(0.3, (side, side)), levels).astype(float)
    band[rng.uniform(size=band.shape) < missing] = np.nan
    values, counts = np.unique(band[np.isfinite(band)], return_counts=True)
    assert survey(band[None], (0, 0)).top == [dict(zip(values[-2:], counts[-2:], strict=True))]
