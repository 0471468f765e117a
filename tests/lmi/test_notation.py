import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmi


def test_import_does_not_load_cvxpy():
    code = "import sys, lmi; lmi.he(lmi.eye(2)); sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(lmi.__file__).parents[1]).returncode == 0


@given(st.lists(st.integers(0, 3), min_size=1, max_size=4).filter(any), st.integers(0, 99))
def test_a_lower_triangle_rebuilds_its_matrix(orders, seed):
    M = lmi.he(np.random.default_rng(seed).normal(size=(sum(orders), sum(orders))))
    cuts = np.cumsum(orders)[:-1]
    blocks = [np.hsplit(rows, cuts)[: i + 1] for i, rows in enumerate(np.vsplit(M, cuts))]
    np.testing.assert_array_equal(lmi.symmetric(blocks).value, M)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([[np.eye(2), 0], [0, np.eye(2)]], "lower triangle"),
        ([[np.eye(2)], [np.ones((1, 3)), 1]], r"Block \(1, 0\) has shape \(1, 3\)"),
        ([[np.ones((2, 3))]], r"Block \(0, 0\)"),
        ([[np.eye(2)], [0, 0]], "order is unknown"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(ValueError, match=message):
        lmi.negative_definite(blocks)


def test_a_negative_margin_is_refused():
    with pytest.raises(ValueError, match="margin"):
        lmi.positive_definite(cp.Variable(), margin=-1)


def test_a_complex_stack_gives_the_largest_eigenvalue():
    rng = np.random.default_rng(0)
    H = rng.normal(size=(6, 3, 3)) + 1j * rng.normal(size=(6, 3, 3))
    H += H.conj().mT
    t = cp.Variable(1)
    stack = lmi.affine_stack(-H, np.broadcast_to(np.eye(3), (6, 1, 3, 3)), t)
    solution = lmi.solve(cp.Problem(cp.Minimize(t[0]), [lmi.positive_definite(stack, margin=0.25)]))
    assert solution.objective == pytest.approx(np.linalg.eigvalsh(H).max() + 0.25, rel=1e-6)


def test_a_huge_lmi_is_refused_with_the_alternative():
    lmi.require_fit([20] * 16, 100, "Use the exact method.")
    with pytest.raises(lmi.TooLarge, match=r"GB\. Use the exact method\."):
        lmi.require_fit([320], 100, "Use the exact method.")
