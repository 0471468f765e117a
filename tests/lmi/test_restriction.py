import cvxpy as cp
import numpy as np
import pytest

import lmi
from lmi.restriction import largest_gain, restriction, slack


@pytest.mark.parametrize("seed", range(6))
def test_the_restriction_is_tight_and_implies_the_bound(seed):
    rng = np.random.default_rng(seed)
    dW, V0, dV = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(4, 3, 2, 2), (4, 3, 2), (4, 3, 3, 2)])
    V0 /= 2 * np.linalg.norm(V0, 2, axis=(1, 2), keepdims=True)
    dV *= seed % 2  # A constant V takes the smaller form.
    x = cp.Variable(3)
    found = lmi.solve(cp.Problem(cp.Maximize(cp.sum(x)), [restriction(dW, V0, dV, x)]))[x]
    W, V = np.eye(2) + np.einsum("i,kiab->kab", found, dW), V0 + np.einsum("i,kiab->kab", found, dV)
    assert slack(W, V).min() == pytest.approx(0, abs=1e-6)
    assert np.linalg.norm(V @ np.linalg.inv(W), 2, axis=(1, 2)).max() <= 1


def test_largest_gain_is_the_tangent_of_the_square():
    Z0, x = np.array([[2.0, 1], [0, 3]]), cp.Variable(1)
    gain, constraint = largest_gain(np.eye(2)[None], np.linalg.inv(Z0), x)  # Z = (1 + x) Z0
    assert lmi.solve(cp.Problem(cp.Maximize(gain), [constraint, x == 0.5])).objective == pytest.approx(2)
