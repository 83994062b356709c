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
from fpejax.densities import base
from fpejax.grids import evolution
from fpejax.numerics.arrays import is_direct

# Compiling takes most of the suite's time, so the optimiser is off. test_config and test_cli run with it on.
UNOPTIMISED = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_experimental_ynn_fusion_type=individual_dot",
    "--xla_disable_hlo_passes=constant_folding,tree_reduction_rewriter,cpu-parallel-task-assigner",
]
# Each core has a worker already, so splitting a program between threads only adds work.
ONE_THREAD = [
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_multi_thread_eigen=false",
    "--xla_cpu_enable_concurrency_optimized_scheduler=false",
]
os.environ.setdefault("XLA_FLAGS", " ".join(UNOPTIMISED + ONE_THREAD))
os.environ.setdefault("PJRT_NPROC", "1")
jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler reads them
gc.set_threshold(1_000_000, 50, 100)  # tracing makes millions of objects that stay alive
# The workers, and the processes and notebooks that they start, share one cache that starts empty.
if "FPEJAX_TEST_CACHE" not in os.environ:
    os.environ["FPEJAX_TEST_CACHE"] = tempfile.mkdtemp(prefix="fpejax-tests-")
    atexit.register(shutil.rmtree, os.environ["FPEJAX_TEST_CACHE"], ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["FPEJAX_TEST_CACHE"]
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
matplotlib.use("Agg")
fp.configure(cpu_devices=2)


def optimised(module, name, *static, when=lambda *parts: True):
    """Turn the optimiser back on for a stage whose direct calls run for longer than it compiles."""
    plain = getattr(module, name)
    fast = jax.jit(plain, static_argnames=static, compiler_options={"xla_backend_optimization_level": 2})

    def either(*parts, **keywords):
        return (fast if is_direct(parts) and when(*parts) else plain)(*parts, **keywords)

    setattr(module, name, either)


optimised(evolution, "_march", "ring", "dt", "max_steps")
optimised(sys.modules["fpejax.problems.simulate"], "_paths")
optimised(base, "_at_points", "method", when=lambda _, x: x.size > 1000)

# A file stays in one worker, since its tests share their programs. So do the files of each of these sets.
TOGETHER = {
    "densities": "properties projection spectral finite_volume solve moments stationary named escort singular_ends",
    "derivatives": "transforms fisher fit first_passage",
    "long_run": "docs periodic fluctuations exits mean_field plot simulate",
}
# The files whose programs another process is likely to need.
ON_DISK = "cache docs finite_volume"
# The longest compilations. `make test-slow` runs them, and so does CI.
SLOW = re.compile(
    r"derivatives_match.*\[(Projection|Moments,)|(any_input|batched_equals).*\[(FiniteVolume|Projection)"
    r"|(float32_stays|information_of_the_ou|fits_snapshots).*\[Projection|family_itself_jumps|known_one\[model[456]"
    r"|test_a_stationary_density_stays"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        sets = (name for name, files in TOGETHER.items() if item.path.name in map("test_{}.py".format, files.split()))
        item.add_marker(pytest.mark.xdist_group(next(sets, str(item.path))))
        if SLOW.search(item.name):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="module", autouse=True)
def _write_what_is_shared(request):
    """Writing a program to disk adds an eighth to the cost of compiling it."""
    option = "jax_persistent_cache_min_compile_time_secs"
    jax.config.update(option, 0.0 if request.path.stem.removeprefix("test_") in ON_DISK.split() else float("inf"))


@pytest.fixture(scope="module", autouse=True)
def _spare_the_collector():
    """Set aside what JAX's caches keep. Each collection would visit it all, and there are several at exit."""
    yield
    gc.freeze()


def _in_one_block(call):
    return call()


# CPython keeps its frames in blocks of 16 KB, and asks the system for one whenever a call crosses an edge.
# JAX's deep calls do that millions of times. A frame that claims this much gets a block with as much again to spare.
_in_one_block.__code__ = _in_one_block.__code__.replace(co_stacksize=2**17)


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    test = pyfuncitem.obj
    pyfuncitem.obj = lambda **arguments: _in_one_block(lambda: test(**arguments))
    try:
        return (yield)
    finally:
        pyfuncitem.obj = test
