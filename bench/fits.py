"""Likelihoods and fits, in CPU time; a fit is in a new process with no cache, compilation included"""

import time
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import scipy.stats

import fpejax as fp
from bench import decisions
from bench.measure import duration, in_new_process

COLUMNS = ("Job", "Baseline", "Its time", "Its error in ln L", "Our time", "Our error in ln L", "Ratio of times")
RATES, DAY = {"rate": 0.5, "mean": 0.07, "sigma": 0.08}, 1 / 252
SCRIPT = """
import time, jax, fpejax as fp
from bench import decisions, fits
fp.configure(cache=False)
jax.devices()
{}
start = time.process_time()
{}
print(time.process_time() - start)
{}
"""
DIFFRAX = """
import diffrax, jax.numpy as jnp
x = jnp.linspace(-3, 3, 101)
def rates(t, p, _):
    faces = (x[1:] + x[:-1]) / 2
    flux = (faces - faces**3) * (p[1:] + p[:-1]) / 2 - 0.125 * jnp.diff(p) / 0.06
    return -jnp.diff(jnp.pad(flux, 1)) / 0.06
options = dict(saveat=diffrax.SaveAt(ts=jnp.linspace(0, 4, 11)), stepsize_controller=diffrax.PIDController(1e-3, 1e-6))
run = lambda: diffrax.diffeqsolve(diffrax.ODETerm(rates), diffrax.Kvaerno3(), 0, 4, None, jnp.eye(101)[33], **options)
"""


def cir(p: dict) -> fp.SDE:
    return fp.SDE(lambda x, t: p["rate"] * (p["mean"] - x), lambda x, t: p["sigma"] * jnp.sqrt(x))


def transition(p: dict, x0: np.ndarray) -> dict:
    """The arguments of SciPy's noncentral χ² for a day's step."""
    scale = p["sigma"] ** 2 * -np.expm1(-p["rate"] * DAY) / (4 * p["rate"])
    return {
        "df": 4 * p["rate"] * p["mean"] / p["sigma"] ** 2,
        "nc": x0 * np.exp(-p["rate"] * DAY) / scale,
        "scale": scale,
    }


def daily(p: dict) -> fp.Trajectory:
    random, values = np.random.default_rng(0), [p["mean"]]
    for _ in range(15_000):
        step = transition(p, values[-1])
        values.append(step["scale"] * random.noncentral_chisquare(step["df"], step["nc"]))
    return fp.Trajectory(DAY * np.arange(len(values)), values)


def exact_total(p: dict, values: np.ndarray) -> float:
    return scipy.stats.ncx2.logpdf(values[1:], **transition(p, values[:-1])).sum()


def fit_daily(data: fp.Trajectory) -> fp.Fit:
    guess = {"rate": 3.0, "mean": 0.3, "sigma": 0.5}
    return fp.fit(cir, guess, data, positive=guess, progress=False)


def _row(job: str, baseline: str, theirs: float, their_error: float | None, ours: float, error: float) -> list[str]:
    missed = "" if their_error is None else f"{abs(their_error):.2g}"
    return [job, baseline, duration(theirs), missed, duration(ours), f"{abs(error):.1g}", f"{ours / theirs:.2g}"]


def _likelihood(job: str, p: dict) -> list[str]:
    model, data, best = cir(p), daily(p), [np.inf, np.inf]
    values, totals = data.values, [0.0, 0.0]
    for _ in range(8):
        for i, call in enumerate([lambda: exact_total(p, values), lambda: fp.log_likelihood(model, data).total]):
            start = time.process_time()
            totals[i] = float(call())
            best[i] = min(best[i], time.process_time() - start)
    return _row(job, "SciPy's noncentral χ²", best[0], None, best[1], totals[1] - totals[0])


def rates() -> Iterator[list[str]]:
    yield _likelihood("ln L of 15,000 daily CIR steps, as an `SDE`", RATES)
    yield _likelihood("The same, close to zero (2·rate·mean = 0.44·sigma²)", {"rate": 0.5, "mean": 0.04, "sigma": 0.3})
    (unit,) = in_new_process(SCRIPT.format(DIFFRAX, "run().ys.block_until_ready()", ""))
    check = "assert r.converged; print(r.log_likelihood - fits.exact_total(r.params, data.values))"
    ours = in_new_process(SCRIPT.format("data = fits.daily(fits.RATES)", "r = fits.fit_daily(data)", check))
    yield _row("`fit` of the first", "diffrax's first call", unit, None, *ours)


def rows() -> Iterator[list[str]]:
    yield from rates()
    data, check = "trials = decisions.simulated()", "print(height - decisions.exact_total(params, trials))"
    theirs = in_new_process(SCRIPT.format(data, "params, height = decisions.their_fit(trials)", check))
    call = "r = decisions.our_fit(trials); params, height = r.params, r.log_likelihood; assert r.converged"
    ours = in_new_process(SCRIPT.format(data, call, check))
    job = f"`maximize` for {435 * len(decisions.COHERENCES):,} response times"
    yield _row(job, "PyDDM's default fit", *theirs, *ours)
