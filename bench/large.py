"""Large jobs in a new process, compilation included"""

from collections.abc import Iterator

from bench.measure import duration, in_new_process

COLUMNS = ("Job", "Time", "Peak memory of the process")
SCRIPT = """
import os, resource, time, numpy as np, fpejax as fp
from bench.workload import TS
fp.configure()
start = time.perf_counter()
{}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
if os.path.exists("/proc/self/status"):  # on Linux, ru_maxrss starts from that of the parent process
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(time.perf_counter() - start, peak)
"""
SWEEP = """
def peak(p):
    sol = fp.solve(fp.ModelB(1.0, p["alpha"], p["beta"], 0.5, fp.Pulse(0.5, 2.0, 6.0)), TS, fp.Moments())
    return sol.mean.max(), sol.variance.max(), sol.ok
fp.sweep(peak, {"alpha": np.linspace(0.1, 0.7, 1000), "beta": np.linspace(0.1, 1, 1000)}, progress=False)
"""
FIT = """
random, x, decay = np.random.default_rng(0), [0.07], np.exp(-0.5 / 252)
scale = 0.08**2 * (1 - decay) / 2
for _ in range(14_999):
    x.append(scale * random.noncentral_chisquare(0.14 / 0.08**2, x[-1] * decay / scale))
guess, data = {"rate": 3.0, "mean": 0.3, "sigma": 0.5}, fp.Trajectory(np.arange(15_000) / 252, x)
assert fp.fit(lambda p: fp.CIR(**p), guess, data, positive=guess, progress=False).converged
"""


def rows() -> Iterator[list[str]]:
    for label, job in [
        ("`sweep` of 1,000,000 moment runs", SWEEP),
        ("`fit` of CIR to 15,000 days", FIT),
    ]:
        time, memory = in_new_process(SCRIPT.format(job))
        yield [label, duration(time), f"{memory / 1e9:.2f} GB"]
