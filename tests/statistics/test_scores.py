import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from xcba.statistics.scores import Scores, match_all


@pytest.mark.parametrize("size", [2, 7, 1000, 50_001])
@pytest.mark.parametrize("t", [0, 0.3, 4, 1e4])
def test_tilted_sums_match_scipy(size, t):
    rng = np.random.default_rng(size)
    scores, weights = rng.gamma(2, size=size) - 5, rng.dirichlet(np.ones(size))
    q = softmax(t * scores + np.log(weights))
    mean = q @ scores
    moments = [q @ (scores - mean) ** k for k in (2, 3)]
    expected = [logsumexp(t * scores, b=weights), mean, *moments, 1 / (q @ q)]
    np.testing.assert_allclose(Scores(scores, weights).at(t), expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("target", [0.1, 1.0, 3.0])
def test_the_scale_gives_the_target_mean(target):
    scores = np.random.default_rng(0).normal(size=100_000)
    expected = brentq(lambda t: softmax(t * scores) @ scores - target, 0, 50)
    spread = Scores(scores, np.full(len(scores), 1 / len(scores)))
    (match, at_one), (beyond, _) = match_all([spread, spread], [target, scores.max()], 1.0)
    scale, level, effective = match
    assert scale == pytest.approx(expected, rel=1e-6)
    q = softmax(scale * scores)
    assert level == pytest.approx(logsumexp(scale * scores, b=spread.weights), abs=1e-9)
    assert effective == pytest.approx(1 / (q @ q), rel=1e-3)
    assert at_one == pytest.approx(logsumexp(scores, b=spread.weights), abs=1e-9)
    assert beyond is None
