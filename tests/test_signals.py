import jax
import numpy as np
import pytest

import fpejax as fp

T = np.array([-1, 0, 0.5, 1, 2, 3])


@pytest.mark.parametrize(
    ("signal", "values"),
    [
        (fp.Pulse(2, 0, 1, base=1), [1, 3, 3, 1, 1, 1]),
        (fp.Pulse(2, 1, np.inf), [0, 0, 0, 2, 2, 2]),
        (fp.Steps([0, 2], [5, 6, 7]), [5, 6, 6, 6, 7, 7]),
        (fp.Sampled([0, 2], [1, 5]), [1, 1, 2, 3, 5, 5]),
        (fp.Sine(2, 2, np.pi / 2, base=1), [-1, 3, 1, -1, 3, -1]),
    ],
    ids=repr,
)
def test_values(signal, values):
    np.testing.assert_allclose(signal(T), values, atol=1e-14)


def test_the_gradient_reaches_the_time_of_a_jump_even_at_an_output_time():
    def mean(edges):
        return fp.solve(fp.ModelA(1, 0, 1, fp.Pulse(1, *edges)), np.arange(4), fp.Moments()).mean[3]

    np.testing.assert_allclose(jax.jit(jax.grad(mean))(np.array([1.0, 2.0])), [-np.exp(-2), np.exp(-1)], rtol=1e-12)
