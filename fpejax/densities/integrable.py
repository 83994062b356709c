"""What follows by quadrature for one density, from its logarithm and panels that resolve it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Flags, Pair, Scalar, tiny
from fpejax.densities.cumulative import Cumulative
from fpejax.densities.tails import Atoms, Tails
from fpejax.numerics import panels
from fpejax.numerics.arrays import constant, safe_divide, safe_log
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.numerics.panels import Panels
from fpejax.numerics.records import Record

# Gauss-Laguerre nodes and weights for the depth ν·ln(gap/y) in a gap, exact for a cubic in ln y.
_DEPTHS, _DEPTH_WEIGHTS = (2 - 2**0.5, 2 + 2**0.5), ((2 + 2**0.5) / 4, (2 - 2**0.5) / 4)


class Samples(NamedTuple):
    """The `points` at which to take a function, and the quadrature that averages it."""

    points: Float[Array, " nodes"]
    x: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    p: Float[Array, " nodes"]
    open_ends: Flags

    def average(self, values: Array) -> Array:
        flat = _averages(self.x, self.weights, self.p, values.reshape(self.x.size, -1), self.open_ends)
        return flat.reshape(values.shape[1:])


class Integrable(Record):
    """The numerical side of a density, with no checks of input.

    A subclass writes `_logpdf` and `_panels` for one density at one x, and may override the other
    private methods with closed forms.
    """

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the array of densities; () for a single one."""
        return min((np.shape(leaf) for leaf in jax.tree.leaves(self)), key=len)

    @property
    def _light(self) -> bool:
        """Whether `_logpdf`, `_pdf`, `_cdf` and `_quantile` are written for `xp`, and take an array of points."""
        return False

    def _logpdf(self, x: Scalar) -> Scalar:
        raise NotImplementedError

    def _panels(self) -> Panels:
        raise NotImplementedError

    def _pdf(self, x: Scalar) -> Scalar:
        return jnp.exp(self._logpdf(x))

    def _rule(self) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """Nodes and weights for ∫ dx."""
        x, w = self._panels().rule()
        return x.ravel(), w.ravel()

    def _inner_rule(self) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """A `_rule` with no node on an edge, where a logarithm may be infinite."""
        return self._rule()

    def _ends(self) -> Pair:
        """The ends of the support."""
        grid, tails = self._panels(), self._tails()
        ends = grid.edges[ENDS] - (0.0 if tails is None else INWARD * tails.gaps)
        return xp.where(grid.open_ends, -INWARD * np.inf, ends) + frozen(0 * ends)

    def _split_point(self) -> tuple["Integrable", Flag, Scalar]:
        """The density that holds unless all the mass is at one point; whether it is; and that point."""
        return self, constant(np.False_), constant(0.0)

    @property
    def _repeats(self) -> bool:
        """Whether it is a density on a ring, and so periodic in x."""
        return getattr(self, "periodic", False)

    @property
    def _is_cut_off(self) -> bool:
        """Whether its tails may end where they grew faint, as on the grid of a run."""
        return False

    def _total(self) -> Scalar:
        """The whole mass, which is less than one where some has been absorbed."""
        return xp.ones(())

    def _tails(self) -> Tails | None:
        """What lies beyond the panels, if the density can have singular ends."""
        return None

    def _tail_index(self) -> Scalar | None:
        """The s of a tail p ∝ |x|^(-1-s) that may be heavy enough to hold mass beyond the panels. Written for `xp`."""
        return None

    def _beyond_panels(self, index: Scalar) -> Scalar:
        """About how much mass a tail of that index holds there. Written for `xp`, and for an array of densities."""
        return xp.exp(-index * panels.e_folds())

    def _outer_tails(self) -> Tails | None:
        """`_tails`, and such a tail too."""
        index = self._tail_index()
        return self._tails() if index is None else Tails.with_far(self._tails(), self._panels(), index)

    def _atoms(self) -> Atoms:
        """`_rule`, with two more atoms in each gap. They stay in order."""
        (x, w), tails = self._rule(), self._tails()
        if tails is None:
            return Atoms(x, w, x, jnp.zeros_like(x))
        edges, gaps, powers = (part[:, None] for part in tails)
        depths = np.array([_DEPTHS[::-1], _DEPTHS]) / powers
        weights = gaps / powers * np.array([_DEPTH_WEIGHTS[::-1], _DEPTH_WEIGHTS])
        inward = INWARD[:, None]
        edges = tails.anchors(x[np.array([0, -1])])[:, None]
        points = (edges - inward * gaps) + inward * jnp.where(gaps > 0, gaps * jnp.exp(-depths) + tiny(), 0.0)

        def joined(outer: Array, inner: Array) -> Array:
            outer = jnp.broadcast_to(outer, (2, 2))
            return jnp.concatenate([outer[0], inner, outer[1]])

        return Atoms(joined(points, x), joined(weights, w), joined(edges, x), joined(depths, 0 * frozen(w)))

    def _weighed(self) -> tuple[Atoms, Array]:
        """The atoms, and a multiple of p at their anchors."""
        return _weighed(self)

    def _cumulative(self) -> Cumulative:
        return Cumulative.integrated(jax.vmap(self._pdf), self._panels(), self._outer_tails())

    def _cdf(self, x: Scalar) -> Scalar:
        return self._cumulative().cdf(x)

    def _samples(self) -> Samples:
        atoms, p = self._weighed()
        x, probability = atoms.x, atoms.weights * p
        inside = jnp.where(probability != 0, x, x[jnp.argmax(probability)])  # f may be NaN elsewhere
        return Samples(inside, x, atoms.weights, p, self._panels().open_ends)

    def _expect(self, f: Callable[[Scalar], Array]) -> Array:
        samples = self._samples()
        return samples.average(jax.vmap(lambda point: jnp.asarray(f(point), samples.x.dtype))(samples.points))

    def _missed(self, f: Callable[[Scalar], Array]) -> Array:
        """What `_expect` misses where f is not smooth."""
        ((_, w, x, _), p), grid = _weighed(self), self._panels()
        peak, mass = x[jnp.argmax(w * p)], jnp.sum(w * p)
        trusted = jnp.zeros(grid.pivots.size, bool).at[grid.locate(x)].max(w != 0)

        def integrand(point: Array) -> Array:
            p = self._pdf(point)
            return p * f(jnp.where(p != 0, point, peak))

        return safe_divide(panels.refinement(integrand, grid, trusted), mass)

    def _moments(self) -> tuple[Scalar, Scalar]:
        mean = self._expect(lambda x: x)
        center = jnp.where(jnp.isfinite(mean), mean, 0.0)
        return mean, self._expect(lambda x: (x - center) ** 2)

    def _entropy(self) -> Scalar:
        atoms, p = self._weighed()
        weights, fall = atoms.weights, atoms.fall(self._tails())
        if self._tail_index() is not None and (tails := self._outer_tails()):
            # One more atom at each far edge stands for all beyond it, where ln p is lower by 1 + 1/s on average.
            far = jnp.where(tails.gaps < 0, jax.vmap(self._pdf)(tails.anchors(atoms.x[2])), 0.0)
            p, weights = jnp.append(p, far), jnp.append(weights, tails.gaps / tails.powers)
            fall = jnp.append(fall, 1 - 1 / tails.powers)
        p = p / jnp.sum(weights * p)
        return -jnp.sum(weights * p * jnp.where(p > 0, safe_log(p) - fall, 0.0))

    def _quantile(self, levels: Float[Array, " levels"]) -> Float[Array, " levels"]:
        return self._cumulative().quantiles(levels)


@stage
def _weighed(density: Integrable) -> tuple[Atoms, Array]:
    atoms = density._atoms()
    return atoms, jnp.where(atoms.weights == 0, 0.0, jax.vmap(density._pdf)(atoms.anchors))


_averages = stage(jax.vmap(panels.average, in_axes=(None, None, None, 1, None)))
