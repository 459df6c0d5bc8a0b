"""Spot weights from pixel noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from parity_tools import assert_parity

import pymarray as pm


def scanned(draws=1):
    """Fifty spots measured pixel by pixel, ``draws`` times."""
    rng, layers = np.random.default_rng(0), {}
    for channel in "RG":
        signal = rng.uniform(300, 5000, (50, 1))
        spot = rng.normal(signal + 100, 50 + 0.2 * signal, (draws, 50, 40))
        around = rng.normal(100, 150, (draws, 50, 60))
        for name, pixels in (channel, spot), (f"{channel}b", around):
            layers[name], layers[f"{name}_sd"] = pixels.mean(axis=2), pixels.std(axis=2, ddof=1)
    adata = pm.from_channels(**{name: layers.pop(name) for name in ("R", "G", "Rb", "Gb")})
    adata.layers.update(layers)
    adata.layers["pixels"] = np.full(adata.shape, 40, np.uint8)
    adata.layers["background_pixels"] = np.full(adata.shape, 60, np.uint8)
    return adata


def test_the_variance_is_that_of_repeated_scans():
    adata = scanned(1000)
    pm.pp.quality_weights(adata)
    total = 1 / adata.layers["weights"]
    assert_allclose(total.mean(axis=0) - np.median(total) / 2, adata.X.var(axis=0), rtol=0.15)


def test_bad_spots_stay_at_zero_and_a_second_call_changes_nothing():
    adata = scanned(2)
    adata.layers["flags"] = np.where(np.arange(100).reshape(2, 50) == 0, -50, 0)
    adata.layers["weights"] = np.where(np.arange(100).reshape(2, 50) == 1, 0.0, 1.0)
    adata.layers["R"][0, 2], adata.layers["pixels"][0, 3], adata.layers["G_sd"][0, 4] = 0, 0, np.nan
    once = pm.pp.quality_weights(adata, copy=True)
    assert np.flatnonzero(once.layers["weights"] == 0).tolist() == [0, 1, 2, 3, 4]
    assert adata.layers["weights"].sum() == 99
    twice = pm.pp.quality_weights(pm.pp.flag_weights(once, copy=True), copy=True)
    assert_array_equal(twice.layers["weights"], once.layers["weights"])


def test_one_colour_without_a_background():
    adata = pm.from_intensities(np.array([[100.0, 200, 400]]), scale="linear")
    adata.layers["E_sd"], adata.layers["pixels"] = np.full((1, 3), 20.0), np.full((1, 3), 4)
    pm.pp.quality_weights(adata)
    variance = (10 / np.array([100, 200, 400]) / np.log(2)) ** 2
    assert_allclose(adata.layers["weights"][0], 1 / (variance + variance[1]))


def test_data_without_pixel_statistics_are_refused():
    adata = scanned()
    del adata.layers["G_sd"]
    with pytest.raises(pm.PymarrayError, match="G_sd"):
        pm.pp.quality_weights(adata)
    assert "weights" not in adata.layers


@pytest.mark.r
@pytest.mark.real_data
def test_against_r():
    assert_parity(pm.datasets.placenta(), "quality_weights")
