"""Operators and the stepper, on Brownian motion with a drift, against its modes and against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fpejax.numerics.mesh import Mesh
from fpejax.operators.assembly import assembled
from fpejax.operators.boundaries import Joined, Walls
from fpejax.operators.chain import discretise
from fpejax.operators.table import Table
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.schemes import FOURTH_ORDER, SECOND_ORDER

ABSORBING = Walls(np.ones(2, bool))


def operator_on(cells, boundary=ABSORBING, reset=None, lumped=False):
    """dX = dt + dW on (0, 1), on cells that are even in ln(1 + x)."""
    x = jnp.asarray(2 ** np.linspace(0, 1, cells + 1) - 1)
    mesh = Mesh(x, 1 + x)
    table = Table(jnp.ones_like(mesh.points), jnp.ones_like(mesh.points), jnp.zeros(()), reset)
    chain = discretise(mesh, table, boundary)
    return mesh, assembled(chain.lumped() if lumped else chain, mesh, table)


@pytest.mark.parametrize(("boundary", "reset"), [(ABSORBING, None), (ABSORBING, 0.4), (Joined(), None)])
def test_a_stage_inverts_the_generator_keeps_the_books_and_has_a_transpose(boundary, reset):
    @jax.jit
    def matrices(reset):
        mesh, operator = operator_on(8, boundary, reset, lumped=True)
        units = boundary.survivors(jnp.eye(boundary.gathered(mesh.nodes).size))
        stages = jax.vmap(operator.implicit(0.3), (None, 0))(0.0, units)
        applied, transposed = (jax.vmap(f, (None, 0))(0.0, units) for f in (operator.apply, operator.transposed(0.3)))
        return units, stages, applied, transposed

    units, stages, applied, transposed = jax.device_get(matrices(reset))
    np.testing.assert_allclose(stages.masses, units @ np.linalg.inv(np.eye(len(units)) - 0.3 * applied), atol=1e-14)
    np.testing.assert_allclose(stages.masses.sum(axis=1) + stages.drained, units.sum(axis=1), atol=1e-14)
    np.testing.assert_allclose(units @ transposed.T, stages.masses, atol=1e-14)


def hazard_error(cells, scheme, steps):
    """The errors in the decay of the slowest mode, exp(x)·sin(πx), and in the flux at the right wall."""
    rate, t = (1 + np.pi**2) / 2, 0.2

    @jax.jit
    def run():
        mesh, operator = operator_on(cells)
        start = ABSORBING.survivors(jnp.exp(mesh.nodes) * jnp.sin(np.pi * mesh.nodes) * mesh.volumes())
        stepper = Stepper(scheme, operator, t / steps)
        end = jax.lax.fori_loop(0, steps, lambda _, masses: stepper(0.0, masses).last.masses, start)
        return end.sum() / start.sum(), operator.collect(0.0, start).reading.losses[1]

    decay, flux = run()
    return np.abs([decay / np.exp(-rate * t) - 1, flux / (np.pi * np.e / 2) - 1])


@pytest.mark.parametrize(("scheme", "order"), [(SECOND_ORDER, 2), (FOURTH_ORDER, 4)])
def test_the_steps_have_their_order(scheme, order):
    coarse, fine = (hazard_error(400, scheme, steps)[0] for steps in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_the_chain_is_of_fourth_order_on_a_graded_mesh_and_its_flux_at_a_wall_of_third():
    decay, flux = np.log2(hazard_error(20, FOURTH_ORDER, 64) / hazard_error(40, FOURTH_ORDER, 64))
    assert decay > 3.8 and flux > 2.8
