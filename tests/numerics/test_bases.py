import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from fpejax.numerics import bases, portable


def test_the_portable_functions_agree_with_numpys():
    x, p = np.concatenate([np.linspace(-700, 700, 4001), np.linspace(-2, 2, 401), [1e-20]]), np.arange(-20, 21)
    assert_allclose(portable.exp(x), np.exp(x), rtol=5e-16)
    assert_allclose(portable.expm1(x), np.expm1(x), rtol=7e-16)
    assert_allclose(portable.cos_pi(p, 9) + 1j * portable.sin_pi(p, 9), np.exp(1j * np.pi * p / 9), rtol=2e-15)


@pytest.mark.parametrize("order", [1, 2, 7, 16])
def test_gauss_is_exact_up_to_its_degree(order):
    s, w = bases.gauss(order)
    powers = np.arange(2 * order)
    assert_allclose(w @ s[:, None] ** powers, 1 / (powers + 1), rtol=5e-15)
    assert_allclose(
        bases.gauss_to_edges(order) @ (s + 1) ** (order - 1), [1, 2 ** (order - 1)], atol=2.0**order * 1e-15
    )
    s[:] = 0
    assert bases.gauss(order)[0].all()


@pytest.mark.parametrize("n", [8, 9, 161, 300])
def test_lobatto_nodes_are_the_zeros_of_a_jacobi_polynomial(n):
    basis = bases.basis(n, periodic=False)
    assert_allclose(basis.nodes, [-1, *scipy.special.roots_jacobi(n - 2, 1, 1)[0], 1], atol=5e-16, rtol=0)
    assert_allclose(
        basis.to_terms[:, 0] @ np.polynomial.chebyshev.chebvander(basis.nodes, n - 1), np.eye(n), atol=1e-12
    )


@pytest.mark.parametrize("periodic", [True, False])
def test_a_basis_integrates_differentiates_and_expands_to_rounding(periodic):
    x, weights, derivative, stiffness, to_terms = bases.basis(161, periodic)
    angle = np.pi * x if periodic else np.arccos(x)
    f = np.exp(np.cos(angle))  # I₀(1) + 2 Σ Iₖ(1) cos(k·angle)
    terms = scipy.special.iv(np.arange(len(to_terms)), 1) * np.where(np.arange(len(to_terms)), 2, 1)
    assert_allclose(to_terms[:, 0] @ f, terms, atol=2e-15, rtol=0)
    assert_allclose(weights @ f, 2 * terms[0] if periodic else 2 * np.sinh(1), rtol=2e-15)
    assert_allclose(derivative @ f, -np.pi * np.sin(angle) * f if periodic else f, atol=2e-11, rtol=0)
    assert_allclose(stiffness, derivative.T * weights @ derivative, atol=1e-12 * stiffness.max(), rtol=0)


def test_the_tables_have_the_same_bits_with_another_blas_and_other_vector_units():
    code = """
import hashlib
from fpejax.numerics import bases, portable
rules = *bases.basis(161, False), *bases.basis(161, True), *bases.gauss(16), bases.gauss_to_edges(16)
for table in (*rules, portable.exp(range(-99, 99)), portable.expm1(range(-99, 99))):
    print(hashlib.sha256(table.tobytes()).hexdigest())
"""
    other = {
        "OPENBLAS_NUM_THREADS": "1",
        "OPENBLAS_CORETYPE": "Nehalem",
        "NPY_DISABLE_CPU_FEATURES": " ".join(np.show_config("dicts")["SIMD Extensions"].get("found", [])),
    }
    theirs = subprocess.run([sys.executable, "-c", code], env=os.environ | other, stdout=subprocess.PIPE, text=True)
    ours = []
    exec(code, {"print": ours.append})
    assert theirs.stdout.split() == ours
