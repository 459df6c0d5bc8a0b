"""The R references of the semilinear model, against the paper's own formulas and each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymarray.parity import session

pytestmark = pytest.mark.r

GROUPS = np.repeat(np.eye(2), 3, axis=0)


def data(spots=40, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(6, 14, (6, spots))
    return np.sin(x) + GROUPS @ rng.normal(size=(2, spots)) + rng.normal(0, 0.2, x.shape), x


def awkward(y):
    """Weights, missing values, two blocks, replicate spots, and genes that lose a group or all."""
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.3, 2, y.shape) * (rng.random(y.shape) > 0.04)
    y[:3, 5] = y[:, 6] = np.nan
    gene = np.arange(y.shape[1])
    gene[1], gene[-1] = 0, gene[-2]
    return {"weights": weights, "block": np.arange(y.shape[1]) // 20, "gene": gene, "df": 4}


def smoothers(x, df):
    bases = [np.c_[np.ones(len(row)), session.call("splines::bs", row, df=df)] for row in x]
    return [basis @ np.linalg.pinv(basis) for basis in bases]


@pytest.mark.parametrize("shared_x", [False, True])
def test_joint_fit_and_covariances_are_equations_17_to_24(shared_x):
    y, x = data()
    x = np.tile(x[0], (6, 1)) if shared_x else x
    (n, spots), hats = y.shape, smoothers(x, 5)
    rests = [np.eye(spots) - hat for hat in hats]
    information = sum(np.kron(np.outer(z, z), rest) for z, rest in zip(GROUPS, rests, strict=True))
    inverse = np.linalg.pinv(information / n, rcond=1e-10)
    beta = inverse @ sum(np.kron(GROUPS[i], rests[i] @ y[i]) for i in range(n)) / n
    residuals = np.array([rests[i] @ (y[i] - GROUPS[i] @ beta.reshape(2, -1)) for i in range(n)])
    models = {
        "gene": np.tile((residuals**2).sum(axis=0) / (n - 1), (n, 1)),
        "intensity": np.array([hats[i] @ residuals[i] ** 2 for i in range(n)]),
    }
    for name, sigma2 in models.items():
        found = session.call("twslm_variance", y, x, GROUPS, df=5, variance=name)
        middle = sum(
            np.kron(np.outer(GROUPS[i], GROUPS[i]), rests[i] * sigma2[i] @ rests[i])
            for i in range(n)
        )
        total = sigma2 + [np.diag(hats[i] * sigma2[i] @ hats[i]) for i in range(n)]
        assert_allclose(found["effects"].T.ravel(), beta, atol=1e-9)
        assert_allclose(found["sigma2"], sigma2, atol=1e-9)
        assert_allclose(found["exact"].T.ravel(), np.diag(inverse @ middle @ inverse) / n**2)
        assert_allclose(found["approximate"], total.T @ GROUPS / 9)


def test_backfitting_reaches_the_joint_fit():
    y, x = data()
    options = awkward(y) | {"contrasts": np.array([[1.0, -1], [0, 1]])}
    joint = session.call("twslm_lm", y, x, GROUPS, **options)
    slow = session.call("twslm_backfit", y, x, GROUPS, tolerance=1e-12, **options)
    assert np.argwhere(np.isnan(joint["effects"])).tolist() == [[4, 0], [5, 0], [5, 1]]
    for name in ("effects", "curves", "residuals"):
        assert_allclose(slow[name], joint[name], atol=1e-9)
    assert np.nansum(joint["leverage"]) == pytest.approx(joint["rank"])

    near = session.call("twslm_backfit", y, x, GROUPS, optimum=joint["effects"], **options)
    assert near["converged"] and near["iterations"] < slow["iterations"]
    assert np.nanmax(np.abs(near["effects"] - joint["effects"])) < 1e-3
    assert not session.call("twslm_backfit", y, x, GROUPS, max_iterations=1, **options)["converged"]


def test_controls_recover_a_noiseless_truth():
    _, x = data()
    truth = np.random.default_rng(2).normal(3, 1, (40, 2))
    y = GROUPS @ truth.T + x**2 / 50
    found = session.call("twslm_lm", y, x, GROUPS, df=4, controls=np.arange(40) < 5, known=truth)
    assert_allclose(found["effects"], truth, atol=1e-9)


def test_leverage_corrected_genewise_variance_has_the_residual_degrees_of_freedom():
    y, x = data()
    options = awkward(y)
    found = session.call("twslm_variance", y, x, GROUPS, leverage="gene", **options)
    squares = (options["weights"] * found["residuals"] ** 2)[:, :2]
    expected = np.nansum(squares) / (np.isfinite(squares).sum() - 2)
    assert np.nanmax(found["sigma2"][:, 0]) == pytest.approx(expected)


def test_the_published_huber_fit_is_rlm_with_proposal_2():
    y, x = data()
    y[0, 10] += 5
    options = awkward(y)
    ours, theirs = (session.call(f, y, x, GROUPS, **options) for f in ("twslm_robust", "twslm_rlm"))
    assert ours["converged"] and theirs["converged"]
    assert ours["scale"] == pytest.approx(theirs["scale"], rel=1e-7)
    assert_allclose(ours["residuals"], theirs["residuals"], atol=1e-6)


@pytest.mark.parametrize("leverage", ["none", "gene", "joint"])
def test_tukey_rejects_an_outlier_and_finds_the_scale(leverage):
    y, x = data()
    y[0, 10] += 5
    found = session.call("twslm_robust", y, x, GROUPS, df=6, loss="tukey", leverage=leverage)
    assert found["converged"] and found["robust_weights"][0, 10] == 0
    # A gene's own leverage leaves out the curves, which take 40 of the 160 degrees of freedom.
    expected = 0.2 * np.sqrt(120 / 160) if leverage == "gene" else 0.2
    assert found["scale"] == pytest.approx(expected, rel=0.2)
