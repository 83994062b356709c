"""What a value y says of the state x: the weight p(y | x) of each node, and the chances of a lower and a higher y."""

import abc
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jaxtyping import Bool, Float

from fpejax._jax.functions import Traced
from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Flag, Index, Pair, Scalar
from fpejax.inference.filtering.ticks import Ticks
from fpejax.numerics import portable
from fpejax.numerics.interpolation import NEAREST, lagrange
from fpejax.numerics.layout import running_sum
from fpejax.operators.base import Masses
from fpejax.signals import Parameter, value_at
from fpejax.stepping.start import point_masses

_NARROWEST = 1.05  # in cells, of a Gaussian on the nodes. With its polynomial, the trapezoidal rule then errs by 1e-6
_CLEAR_OF_WALLS = 5  # standard deviations. A widened Gaussian that a wall cut off would lose the moments it is to keep
_FARTHEST = 40  # standard deviations, beyond which a Gaussian underflows, and a polynomial beside it must not overflow
_WINDINGS = 2  # on each side, of a Gaussian error round a ring
_OFFSETS = 96  # values on each side of y, over which the density of a noise is integrated
_E_FOLDS = -11.0, 8.0  # of the typical change between two values, which those span
_EVERY_COUNT = 48  # offsets of whole numbers are all taken up to this, and then ever fewer:
_THINNING = 6  # their stride grows by an e-fold in so many

PerSite: TypeAlias = Float[Array, " sites"]


class Sites(NamedTuple):
    """The points that hold the masses."""

    x: PerSite
    cells: PerSite  # the width of the cell about each, or zeros if a narrow noise is to be taken as it is
    restored: Scalar  # 1, or 0 if a noise that was widened to a cell is to stay so, and keep the weights positive
    walls: Pair  # the ends of the support, which may be infinite
    period: Scalar | None

    def offsets(self, origin: Scalar) -> PerSite:
        """x - origin; on a ring, by the shorter way."""
        offsets = self.x - origin
        return offsets if self.period is None else offsets - self.period * frozen(jnp.round(offsets / self.period))


class Weights(NamedTuple):
    """p(y | x) = values·exp(log_scale). The scale is -inf if no site could give y."""

    values: PerSite
    log_scale: Scalar
    undefined: Bool[Array, " sites"]  # where the user's function gave NaN or +inf


class Outcomes(NamedTuple):
    """What the data show of the values that a noise can give."""

    change: Scalar  # a typical one, between two of them
    whole: Flag  # whether all are whole numbers


class Sensor(eqx.Module):
    """A kind of noise."""

    @property
    def reads_state(self) -> bool:
        """Whether y is known to be a measurement of x, in its units."""
        return True

    @abc.abstractmethod
    def weights(self, sites: Sites, y: Scalar, t: Scalar) -> Weights: ...

    @abc.abstractmethod
    def chances(self, sites: Sites, masses: Masses, y: Scalar, t: Scalar, outcomes: Outcomes) -> Float[Array, "3"]:
        """Those of a value below y, of y itself, and of one above it."""

    def weights_at(self, sites: Sites, tick: Ticks) -> Weights:
        """Those of the value that ends a tick, or ones if there is none."""
        nothing = Weights(jnp.ones_like(sites.x), jnp.zeros(()), jnp.zeros(sites.x.size, bool))
        return choose(tick.seen, self.weights(sites, tick.value, tick.stop), nothing)

    def joint(self, predicted: Masses, weights: PerSite, seen: Flag) -> Masses:
        """The masses given the value, up to a factor."""
        return predicted * weights


class GaussianNoise(Sensor):
    """y = x + deviation·N(0, 1).

    A Gaussian that is narrower than a cell falls between the nodes. It is replaced by one of the width w, times a
    polynomial that restores its moments up to the seventh. With u = (y - x)/w and δ = 1 - (deviation/w)², that is

        N(u)/w · (1 - δ He₂(u)/2 + δ² He₄(u)/8 - δ³ He₆(u)/48)

    So the grid need only resolve the spread of a step, however small the noise.
    """

    deviation: Parameter

    def weights(self, sites: Sites, y: Scalar, t: Scalar) -> Weights:
        width, excess = self._widened(sites, y, t)
        offsets = sites.offsets(y)[None]
        if sites.period is not None:
            offsets = offsets + sites.period * np.arange(-_WINDINGS, _WINDINGS + 1.0)[:, None]
        squares = (offsets / width) ** 2
        least, s = frozen(squares.min()), jnp.minimum(squares, _FARTHEST**2)
        second, fourth, sixth = s - 1, (s - 6) * s + 3, ((s - 15) * s + 45) * s - 15
        series = 1 - excess * (second / 2 - excess * (fourth / 8 - excess * sixth / 48))
        values = jnp.sum(jnp.exp((least - squares) / 2) * series, axis=0)
        return Weights(values, -least / 2 - jnp.log(width * (2 * np.pi) ** 0.5), jnp.zeros(values.size, bool))

    def chances(self, sites: Sites, masses: Masses, y: Scalar, t: Scalar, outcomes: Outcomes) -> Float[Array, "3"]:
        width, excess = self._widened(sites, y, t)
        u = jnp.clip(_offsets_on_a_line(sites, masses, y) / width, -_FARTHEST, _FARTHEST)
        s = u**2
        first, third, fifth = u, u * (s - 3), u * ((s - 10) * s + 15)
        series = excess * (first / 2 - excess * (third / 8 - excess * fifth / 48)) * jax.scipy.stats.norm.pdf(u)
        below, above = erfc(u / 2**0.5) / 2 - series, erfc(-u / 2**0.5) / 2 + series
        return jnp.stack([masses @ below, 0.0, masses @ above])

    def _widened(self, sites: Sites, y: Scalar, t: Scalar) -> tuple[Scalar, Scalar]:
        """w and δ."""
        deviation, still = value_at(self.deviation, t), frozen(sites)
        room = jnp.minimum(y - still.walls[0], still.walls[1] - y)
        least = frozen(jnp.minimum(_NARROWEST * jnp.interp(y, still.x, still.cells), room / _CLEAR_OF_WALLS))
        width = jnp.where(deviation < least, least, deviation)
        return width, sites.restored * (1 - (deviation / width) ** 2)


class AnyNoise(Sensor):
    """`log_density(y, x, t)` is ln p(y | x)."""

    log_density: Traced

    @property
    def reads_state(self) -> bool:
        return False

    def weights(self, sites: Sites, y: Scalar, t: Scalar) -> Weights:
        logs, undefined = self._logs(y, sites.x, t)
        scale = frozen(logs.max())
        return Weights(jnp.exp(jnp.where(scale > -np.inf, logs - scale, 0.0)), scale, undefined)

    def chances(self, sites: Sites, masses: Masses, y: Scalar, t: Scalar, outcomes: Outcomes) -> Float[Array, "3"]:
        """By the trapezoidal rule in the logarithm of the distance from y, or by a sum over whole numbers."""
        e_folds, step = np.linspace(*_E_FOLDS, _OFFSETS, retstep=True)
        distances = outcomes.change * portable.exp(e_folds)
        beyond = _THINNING * portable.sinh(np.arange(_OFFSETS + 1 - _EVERY_COUNT) / _THINNING)
        counts = np.append(np.arange(_EVERY_COUNT), _EVERY_COUNT + np.round(beyond))
        offsets = jnp.where(outcomes.whole, counts[1:], distances)
        widths = jnp.where(outcomes.whole, np.gradient(counts)[1:], step * distances)
        values = y + jnp.concatenate([-offsets, jnp.zeros(1), offsets])
        densities = jnp.exp(self._logs(values[:, None], sites.x, t)[0]) @ masses
        below, own, above = jnp.split(densities, [_OFFSETS, _OFFSETS + 1])
        return jnp.stack([widths @ below, jnp.where(outcomes.whole, own[0], 0.0), widths @ above])

    def _logs(self, y: Array, x: PerSite, t: Scalar) -> tuple[Array, Array]:
        """ln p, with -inf and no derivative wherever it is not finite; and where it is undefined."""
        y, x = jnp.broadcast_arrays(y, x)
        trial = frozen(self.log_density(y, x, t))
        usable = jnp.isfinite(trial)
        harmless = (jnp.where(usable, part, frozen(part).ravel()[usable.argmax()]) for part in (y, x))
        return jnp.where(usable, self.log_density(*harmless, t), -np.inf), ~usable & (trial != -np.inf)


class NoNoise(Sensor):
    """y = x. The filter then starts afresh from each value, which serves a model that is not `Observed`."""

    sharers: int = eqx.field(static=True, default=NEAREST)  # the nodes that hold a value

    def weights(self, sites: Sites, y: Scalar, t: Scalar) -> Weights:
        x, shift = _in_order(sites.offsets(y))
        nearest, weights = lagrange(jnp.zeros(1), x, self.sharers)
        point = jnp.zeros_like(x).at[nearest[0]].set(weights[0])
        return Weights(jnp.roll(point, -shift), jnp.zeros(()), jnp.zeros(x.size, bool))

    def joint(self, predicted: Masses, weights: PerSite, seen: Flag) -> Masses:
        return jnp.where(seen, weights, predicted)

    def chances(self, sites: Sites, masses: Masses, y: Scalar, t: Scalar, outcomes: Outcomes) -> Float[Array, "3"]:
        x, shift = _in_order(_offsets_on_a_line(sites, masses, y))
        at_y, masses = point_masses(jnp.zeros(()), x), jnp.roll(masses, shift)

        def below_each(masses: Masses) -> Masses:
            """The trapezoidal rule with its end correction. The mass of an outer node lies all on its inner side."""
            density = masses.at[0].multiply(2).at[-1].multiply(2)
            inner = running_sum(masses)[1:-1] - masses[1:-1] / 2 - (density[2:] - density[:-2]) / 24
            return jnp.concatenate([jnp.zeros(1), inner, masses.sum()[None]])

        return jnp.stack([at_y @ below_each(masses), 0.0, at_y @ below_each(masses[::-1])[::-1]])


def _in_order(offsets: PerSite) -> tuple[PerSite, Index]:
    """The offsets in rising order, and the shift that puts those of a ring so."""
    shift = -offsets.argmin()
    return jnp.roll(offsets, shift), shift


def _offsets_on_a_line(sites: Sites, masses: Masses, y: Scalar) -> PerSite:
    """x - y. A ring has no lower and higher, so it is cut opposite to the mean direction of the masses."""
    if sites.period is None:
        return sites.x - y
    angles = 2 * np.pi * sites.x / sites.period
    middle = frozen(jnp.arctan2(masses @ jnp.sin(angles), masses @ jnp.cos(angles)) * sites.period / (2 * np.pi))
    return sites.offsets(middle) - sites._replace(x=y).offsets(middle)
