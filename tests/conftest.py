import atexit
import gc
import os
import re
import shutil
import sys
import tempfile

import jax
import matplotlib
import pytest

import fpejax as fp
from fpejax.grids import evolution
from fpejax.numerics.arrays import is_direct

# Compiling takes most of the suite's time, so the optimiser is off. test_config and test_cli run with it on.
# Each core has a worker already, so splitting a program between threads only adds work.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1")
gc.set_threshold(200_000, 50, 100)  # tracing makes millions of objects that stay alive
# The workers, and the processes and notebooks that they start, share one cache that starts empty.
if "FPEJAX_TEST_CACHE" not in os.environ:
    os.environ["FPEJAX_TEST_CACHE"] = tempfile.mkdtemp(prefix="fpejax-tests-")
    atexit.register(shutil.rmtree, os.environ["FPEJAX_TEST_CACHE"], ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["FPEJAX_TEST_CACHE"]
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
matplotlib.use("Agg")
fp.configure(cpu_devices=2)


def optimised(module, name, *static):
    """Turn the optimiser back on for a stage whose direct calls run for longer than it compiles."""
    plain = getattr(module, name)
    fast = jax.jit(plain, static_argnames=static, compiler_options={"xla_backend_optimization_level": 2})
    setattr(module, name, lambda *parts, **keywords: (fast if is_direct(parts) else plain)(*parts, **keywords))


optimised(evolution, "_march", "ring", "dt", "max_steps")
optimised(sys.modules["fpejax.problems.simulate"], "_paths")

# The longest compilations. `make test-slow` runs them, and so does CI.
SLOW = re.compile(
    r"derivatives_match.*\[(Projection|Moments,)|(any_input|batched_equals).*\[(FiniteVolume|Projection)"
    r"|(float32_stays|information_of_the_ou|fits_snapshots).*\[Projection|family_itself_jumps|known_one\[model[456]"
    r"|test_a_stationary_density_stays"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # A file stays in one worker, since its tests share their programs.
        item.add_marker(pytest.mark.xdist_group(str(item.path)))
        if SLOW.search(item.name):
            item.add_marker(pytest.mark.slow)
