import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from fpejax.grids.support import find_support
from fpejax.inference.transitions import Transition, lay_patch, log_transition
from tests.cases import cir_transition, ou_transition, textbook

LINE = fp.Interval(-np.inf, np.inf)


@jax.jit(static_argnames="breaks")
def logs(model, domain, wait, x0, targets, breaks=0):
    support = find_support(model, jnp.zeros(1), domain, (x0, x0, x0))

    def one(x1):
        jump = Transition(0.0, wait, x0, x1)
        return log_transition(model, jump, lay_patch(model, support, domain, jump, 256), breaks)[0]

    return jax.vmap(one)(targets)


@pytest.mark.parametrize(
    ("model", "wait", "x0", "exact"),
    [
        (textbook(a1=-1, q0=1), 0.01, 1.0, ou_transition(1, 0, 1, 1, 0.01)),
        (textbook(a1=-1, q0=1), 3.0, 2.0, ou_transition(1, 0, 1, 2, 3)),
        (textbook(a0=0.014, a1=-0.2, q1=0.0049), 1 / 12, 0.15, cir_transition(0.2, 0.07, 0.07, 0.15, 1 / 12)),
        (textbook(a0=1, a1=-1, q1=1), 0.5, 0.1, cir_transition(1, 1, 1, 0.1, 0.5)),
    ],
)
def test_ln_p_is_accurate_far_into_the_tail(model, wait, x0, exact):
    targets = exact.isf([0.99, 0.5, 1e-3, 1e-16])
    np.testing.assert_allclose(logs(model, LINE, wait, x0, targets), exact.logpdf(targets), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize(("wall", "sign"), [("reflecting", 1), ("absorbing", -1)])
def test_a_wall_acts_as_an_image(wall, sign):
    targets = np.array([0.001, 0.3, 1, 8])
    exact = np.log(scipy.stats.norm.pdf(targets - 0.3) + sign * scipy.stats.norm.pdf(targets + 0.3))
    np.testing.assert_allclose(logs(textbook(q0=1), fp.Interval(0, np.inf, wall), 1.0, 0.3, targets), exact, atol=2e-3)


def test_a_pulse_between_two_observations_is_felt():
    model, targets = fp.ModelA(0, 0, fp.Steps([0.4], [1, 2]), fp.Pulse(5, 0.33, 0.53)), np.array([-2, 0, 1, 6.0])
    exact = scipy.stats.norm(1, np.sqrt(2.8)).logpdf(targets)
    np.testing.assert_allclose(logs(model, LINE, 1.0, 0.0, targets, breaks=3), exact, atol=2e-3)
