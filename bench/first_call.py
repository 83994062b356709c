"""First call in a new process, compilation included"""

from collections.abc import Iterator

from bench.measure import duration, in_new_process

COLUMNS = ("Call", "Time")
SCRIPT = """
import time, warnings, jax, jax.numpy as jnp, fpejax as fp
from bench.workload import TS, model
fp.configure()
warnings.simplefilter("ignore", fp.AccuracyWarning)
jax.devices()
run = lambda alpha, method=fp.Moments(): fp.solve(model(alpha), TS, method)
start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""
CALLS = {
    **{
        f"`solve`, `{name}()`": f"run(0.5, fp.{name}())"
        for name in ("Moments", "PDEM", "FiniteVolume", "Spectral", "Projection")
    },
    "`fisher` of a Pearson IV": "fp.fisher(fp.PearsonIV(1.15, 4.5, 2.3, 0.5))",
    "`fisher` through `Moments()`": 'fp.fisher(lambda p: run(p["alpha"]), {"alpha": 0.5})',
    "`jax.hessian` of its ln p": "jax.jit(jax.hessian(lambda alpha: run(alpha).logpdf(0.3)[10]))(0.5)",
}


def rows() -> Iterator[list[str]]:
    for label, call in CALLS.items():
        yield [label, duration(*in_new_process(SCRIPT.format(call)))]
