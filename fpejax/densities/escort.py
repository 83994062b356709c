"""The power p^q / ∫p^q dx of a density, which is its escort, and the ways in which that can fail."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Scalar
from fpejax.densities.integrable import Integrable
from fpejax.densities.tails import Atoms, Tails
from fpejax.numerics.arrays import constant, safe_log
from fpejax.numerics.checks import Check, require
from fpejax.numerics.panels import Panels

_MOST_LEAK = 1e-3  # of the mass, in the last e-fold of distance that the quadrature reaches
_LARGEST_ATOM = 0.25  # of the mass; a peak with more on one node is narrower than the nodes are apart


class Flaws(NamedTuple):
    """Why an escort may not be used."""

    diverges: Flag = constant(np.False_)  # its integral diverges, or runs on past the panels
    narrow: Flag = constant(np.False_)  # its peak slips between their nodes

    def checks(self, q: Scalar) -> list[Check]:
        return [
            require((q > 0) & (q < jnp.inf), "q must be positive and finite; got {q}.", q=q),
            require(
                ~jnp.any(self.diverges),
                "At q = {q} the integral of p**q diverges, or rests on tails further out than this density is known. "
                "Use a q nearer to 1.",
                q=q,
            ),
            require(
                ~jnp.any(self.narrow), "At q = {q} the peak of p**q is too narrow to be resolved. Use a smaller q.", q=q
            ),
        ]


class Power(Integrable):
    """exp(q·ln p - log_norm), on the panels of p."""

    base: Integrable
    q: Float[Array, "*batch"]
    log_norm: Float[Array, "*batch"]

    @classmethod
    def of(cls, base: Integrable, q: Scalar) -> Self:
        atoms, logs = cls(base, q, jnp.zeros_like(q)).logarithms()
        return cls(base, q, jax.nn.logsumexp(logs + safe_log(atoms.weights)))

    def logarithms(self) -> tuple[Atoms, Array]:
        """The atoms, and the logarithm of the density at their anchors."""
        atoms = self._atoms()
        return atoms, jnp.where(atoms.weights > 0, jax.vmap(self._logpdf)(atoms.anchors), -jnp.inf)

    def flaws(self) -> Flaws:
        (atoms, logs), tails = self.logarithms(), self._tails()
        x, masses, known = atoms.x, atoms.weights * jnp.exp(logs), atoms.weights > 0
        outer = jnp.stack([jnp.argmax(known), x.size - 1 - jnp.argmax(known[::-1])])
        leaks = jnp.exp(logs[outer]) * jnp.abs(x[outer] - x[jnp.argmax(masses)]) > _MOST_LEAK
        diverges = self._panels().open_ends & leaks | (tails is not None and (tails.gaps > 0) & (tails.powers <= 0))
        return Flaws(diverges.any(), (self.q > 1) & (jnp.where(x == atoms.anchors, masses, 0.0).max() > _LARGEST_ATOM))

    def _logpdf(self, x: Array) -> Array:
        logs = self.base._logpdf(x)
        return jnp.where(jnp.isinf(logs), frozen(logs), self.q * jnp.where(jnp.isinf(logs), 0.0, logs) - self.log_norm)

    def _panels(self) -> Panels:
        return self.base._panels()

    def _rule(self) -> tuple[Array, Array]:
        return self.base._inner_rule()

    def _tails(self) -> Tails | None:
        tails = self.base._tails()
        if tails is None:
            return None
        return tails._replace(powers=jnp.where(tails.gaps > 0, self.q * tails.powers + (1 - self.q), 1.0))
