"""The response-time model: dX = (gain·coherence - leak·X) dt + dW from 0, until X = ±bound·exp(-collapse·t).

A response comes `delay` after the exit, and 2% of responses are guesses. Here it is for fpejax, for
PyDDM, and exactly, from an integral equation that needs no grid in x.
"""

import logging
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

import fpejax as fp

TRUTH = {"gain": 10.065, "leak": 2.03, "bound": 1.525, "collapse": 1.879, "delay": 0.2143}
GUESS = {"gain": 5.0, "leak": 0.0, "bound": 1.0, "collapse": 1.0, "delay": 0.15}
COHERENCES = (0.0, 0.032, 0.064, 0.128, 0.256, 0.512)
LAPSE, WINDOW = 0.02, 2.0


class Trials(NamedTuple):
    coherence: np.ndarray
    time: np.ndarray
    correct: np.ndarray


def exact_rates(p: dict[str, float], coherence: float, last: float, step: float = 0.002) -> CubicSpline:
    """The rates of exit at the lower and the upper wall, as a function of time."""
    count = int(np.ceil(last / step))
    rough, fine = (_trapezoid(p, coherence, step / k * np.arange(1, k * count + 1)) for k in (1, 2))
    # The kernel starts as a square root, so the error goes as step^1.5.
    rates = fine[1::2] + (fine[1::2] - rough) / (2**1.5 - 1)
    return CubicSpline(step * np.arange(count + 1), np.vstack([np.zeros(2), rates]))


def _trapezoid(p: dict[str, float], coherence: float, t: np.ndarray) -> np.ndarray:
    """(X - ⟨X⟩)·exp(leak·t) is a Brownian motion on the clock τ. With its walls b, density f and outward sign s,

    g(τ) = K(τ | 0, 0) - Σ∫ g(σ) K(τ | b(σ), σ) dσ,    K(τ | y, σ) = s·f(b(τ) - y, τ - σ)·((b(τ) - y)/(τ - σ) - b′(τ)).
    """
    drive, leak, signs = p["gain"] * coherence, p["leak"], np.array([-1, 1])
    clock, pace = np.expm1(2 * leak * t) / (2 * leak), np.exp(2 * leak * t)
    width = signs * (p["bound"] * np.exp((leak - p["collapse"]) * t))[:, None]
    walls = width - (drive * np.expm1(leak * t) / leak)[:, None]
    speeds = ((leak - p["collapse"]) * width - (drive * np.exp(leak * t))[:, None]) / pace[:, None]
    sources, started, weights = np.zeros(2 * t.size + 1), np.zeros(2 * t.size + 1), np.ones(2 * t.size + 1)
    sources[1:], started[1:], rates = walls.ravel(), clock.repeat(2), np.zeros((t.size, 2))
    for i in range(t.size):
        gap, lag = walls[i, :, None] - sources[: 2 * i + 1], clock[i] - started[: 2 * i + 1]
        kernel = np.exp(-(gap**2) / (2 * lag)) / np.sqrt(2 * np.pi * lag) * (gap / lag - speeds[i, :, None])
        rates[i] = signs * pace[i] * (kernel @ weights[: 2 * i + 1])
        weights[2 * i + 1 : 2 * i + 3] = -t[0] * rates[i]
    return rates


def exact_total(p: dict[str, float], trials: Trials) -> float:
    total = 0.0
    for coherence in np.unique(trials.coherence):
        here = trials.coherence == coherence
        waits = np.maximum(trials.time[here] - p["delay"], 0)
        rates = exact_rates(p, coherence, waits.max())(waits)[np.arange(waits.size), trials.correct[here]]
        total += np.log((1 - LAPSE) * rates + LAPSE / (2 * WINDOW)).sum()
    return total


def simulated(each: int = 435) -> Trials:
    """Exact draws at every coherence, without guesses."""
    random, t, parts = np.random.default_rng(0), np.linspace(0, 1.4, 14_001), []
    for coherence in COHERENCES:
        odds = np.maximum(exact_rates(TRUTH, coherence, t[-1])(t), 0).ravel()
        when, side = np.divmod(random.choice(odds.size, each, p=odds / odds.sum()), 2)
        parts.append((np.full(each, coherence), t[when] + TRUTH["delay"], side))
    return Trials(*map(np.concatenate, zip(*parts, strict=True)))


def problem(p: dict[str, Any], coherence: float) -> tuple[fp.SDE, fp.Interval]:
    def wall(t: Any) -> Any:
        return p["bound"] * jnp.exp(-p["collapse"] * t)

    model = fp.SDE(lambda x, t: p["gain"] * coherence - p["leak"] * x, lambda x, t: 1.0)
    return model, fp.Interval(lambda t: -wall(t), wall, "absorbing", "absorbing")


def our_fit(trials: Trials) -> fp.Fit:
    def total(p: dict[str, Any]) -> Any:
        terms = []
        for coherence in np.unique(trials.coherence):
            here, (model, domain) = trials.coherence == coherence, problem(p, coherence)
            exits = fp.Exits(trials.time[here] - p["delay"], trials.correct[here], initial=fp.Point(0.0))
            terms.append(fp.log_likelihood(model, exits, domain=domain).terms)
        return jnp.logaddexp(np.log(1 - LAPSE) + jnp.concatenate(terms), np.log(LAPSE / (2 * WINDOW))).sum()

    return fp.maximize(total, GUESS, positive=["bound", "collapse"], progress=False)


def their_model(p: dict[str, Any], lapse: float = LAPSE, **grid: float) -> Any:
    """PyDDM's model. A parameter is a number, or a range in which to fit it."""
    import pyddm

    logging.getLogger("pyddm").setLevel(logging.ERROR)
    return pyddm.gddm(
        drift=lambda x, coherence, gain, leak: gain * coherence - leak * x,
        bound=lambda t, bound, collapse: bound * np.exp(-collapse * t),
        nondecision=lambda delay: delay,
        mixture_coef=lapse,
        parameters=p,
        conditions=["coherence"],
        T_dur=WINDOW,
        **grid,
    )


def their_fit(trials: Trials) -> tuple[dict[str, float], float]:
    """The estimates of PyDDM's default fit, and the ln L that it reports."""
    import pyddm

    model = their_model(
        {"gain": (0, 20), "leak": (-10, 10), "bound": (0.5, 3), "collapse": (0.1, 10), "delay": (0, 0.4)}
    )
    table = np.column_stack([trials.time, trials.correct, trials.coherence])
    model.fit(pyddm.Sample.from_numpy_array(table, ["coherence"]), verbose=False)
    estimates = zip(model.get_model_parameter_names(), map(float, model.get_model_parameters()), strict=True)
    return dict(estimates), -model.fitresult.value()
