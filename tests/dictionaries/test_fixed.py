import numpy as np
import pytest
import torch
from numpy.polynomial import hermite_e, legendre, polynomial

import wedmd_torch as wk

FAMILIES = [
    (wk.MonomialDictionary, polynomial.polyvander3d),
    (wk.LegendreDictionary, legendre.legvander3d),
    (wk.HermiteDictionary, hermite_e.hermevander3d),
]
X = np.random.default_rng(0).normal(size=(4, 5, 3))


@pytest.mark.parametrize(("family", "reference"), FAMILIES)
@pytest.mark.parametrize("total_degree", [False, True])
def test_polynomials_match_numpy(family, reference, total_degree):
    dictionary = family(3, 4, total_degree)
    expected = reference(*np.moveaxis(X, -1, 0), [4, 4, 4])
    if total_degree:
        expected = expected[..., [sum(powers) <= 4 for powers in np.ndindex(5, 5, 5)]]
    np.testing.assert_allclose(dictionary(torch.tensor(X)), expected, atol=1e-10)
    monomials = wk.MonomialDictionary(3, 4, total_degree)(torch.tensor(X))
    np.testing.assert_allclose(monomials @ dictionary.monomial_coefficients(), expected, atol=1e-8)


def test_terms_have_readable_names():
    assert wk.MonomialDictionary(2, 2, True).term_names(["x", "v"]) == ["1", "v", "v^2", "x", "x v", "x^2"]
    assert wk.HermiteDictionary(1, 2).term_names() == ["1", "He1(x1)", "He2(x1)"]


@pytest.mark.parametrize("total_degree", [False, True])
def test_a_dictionary_past_the_limit_is_refused(total_degree):
    with pytest.raises(ValueError, match="limit of 2000"):
        wk.MonomialDictionary(64, 5, total_degree)


def test_gaussians_have_the_stated_width_far_from_the_origin():
    centers = 1e6 + X[0]
    expected = np.exp(-((X[1][:, None] - X[0]) ** 2).sum(-1) / (2 * 0.7**2))
    np.testing.assert_allclose(wk.RBFDictionary(centers, 0.7)(torch.tensor(1e6 + X[1])), expected, atol=1e-8)
