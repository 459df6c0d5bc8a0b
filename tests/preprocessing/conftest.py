"""Small made-up experiments."""

import numpy as np
import pandas as pd
import pytest

import pymarray as pm


@pytest.fixture
def scanned():
    """Makes three arrays of four blocks, with a dye bias that bends and differs by block."""

    def make(faint=False, n_spots=600, seed=0):
        rng = np.random.default_rng(seed)
        shape = (3, n_spots)
        block = 1 + np.arange(n_spots) * 4 // n_spots
        level = rng.uniform(3 if faint else 8, 14, shape)
        ratio = 0.5 * np.sin(level / 2) + 0.3 * block + rng.normal(0, 0.1, shape)
        red, green, red_b, green_b = (
            np.round(signal + rng.normal(200, 15, shape))
            for signal in (2 ** (level + ratio / 2), 2 ** (level - ratio / 2), 0, 0)
        )
        var = pd.DataFrame({"block": block, "id": [f"g{j // 2}" for j in range(n_spots)]})
        return pm.from_channels(red, green, Rb=red_b, Gb=green_b, var=var)

    return make
