"""JAX and CPython, set up for tests that compile much and compute little."""

import atexit
import contextlib
import functools
import gc
import math
import os
import sys

import jax
import matplotlib
import pytest
from jax.extend import source_info_util

import fpejax as fp
from fpejax.densities import base
from fpejax.grids import evolution
from fpejax.numerics import staging
from fpejax.numerics.arrays import is_direct

UNUSED_TYPES = "bf16 f4e2m1fn f8e3m4 f8e4m3 f8e4m3b11fnuz f8e4m3fn f8e4m3fnuz f8e5m2 f8e5m2fnuz f8e8m0fnu s4 u4"
# The primitives that are lowered to plain operations, which refer to nothing else in their program.
SELF_CONTAINED = """abs add add_any and broadcast_in_dim concatenate convert_element_type div dynamic_slice
    dynamic_update_slice eq exp expm1 ge gt iota le log log1p lt max min mul ne neg not or pad reduce_and reduce_max
    reduce_min reduce_or reduce_sum reshape rev select_n slice sqrt squeeze stack stop_gradient sub transpose"""
# Compiling takes most of the suite's time, so the optimiser is off. test_config and test_cli run with it on.
UNOPTIMISED = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_experimental_ynn_fusion_type=individual_dot",
    "--xla_disable_hlo_passes=constant_folding,tree_reduction_rewriter,cpu-parallel-task-assigner,"
    "reshape-mover,while-loop-invariant-code-motion,while-loop-constant-sinking,"
    + ",".join(f"float-normalization-{name}" for name in UNUSED_TYPES.split()),
]
# Each core has a worker already, so splitting a program between threads only adds work.
ONE_THREAD = [
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_multi_thread_eigen=false",
    "--xla_cpu_enable_concurrency_optimized_scheduler=false",
]
os.environ.setdefault("XLA_FLAGS", " ".join(UNOPTIMISED + ONE_THREAD))
os.environ.setdefault("PJRT_NPROC", "1")
matplotlib.use("Agg")
fp.configure(cpu_devices=2)
# Where the optimiser is on, its slowest passes gain nothing. XLA reads only one list of further options.
LIGHTLY = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": True}
os.environ["XLA_FLAGS"] = os.environ["XLA_FLAGS"].replace(
    "_extra_options=", "_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer,"
)


def _lower_with_less(mlir):
    """Spare the work that JAX repeats for each program. XLA is handed the same operations."""
    # A context takes 5 ms to make and holds 2 MB for good. One serves them all.
    mlir.make_ir_context = functools.cache(mlir.make_ir_context)
    mlir.source_info_to_location = lambda *_, **__: mlir.ir.Location.unknown()  # only a profiler reads them
    lower, lowered, plain = mlir._cached_lowering_miss, {}, set(SELF_CONTAINED.split())

    def lower_once(context, equation, key, *rest, **params):
        if equation.primitive.name not in plain:
            return lower(context, equation, key, *rest, **params)
        if key not in lowered:
            lowered[key] = lower(context, equation, key, *rest, **params)
        return context.lowering_cache.setdefault(key, lowered[key])

    mlir._cached_lowering_miss = lower_once


with contextlib.suppress(KeyError, AttributeError):  # these parts are private; without them the tests are only slower
    _lower_with_less(sys.modules["jax._src.interpreters.mlir"])


def optimised(module, name, *static, when=lambda *parts, **keywords: True):
    """Turn the optimiser back on for a stage whose direct calls run for longer than it compiles."""
    plain = getattr(module, name)
    fast = jax.jit(plain, static_argnames=static, compiler_options=LIGHTLY)

    def either(*parts, **keywords):
        return (fast if is_direct(parts) and when(*parts, **keywords) else plain)(*parts, **keywords)

    setattr(module, name, either)


def _is_long_march(timeline, chains, grid, *rest, ring, dt, max_steps):
    return grid.fine.cells > 1000 and timeline.piece_count <= 3 and not ring and dt is None


optimised(evolution, "_march", "ring", "dt", "max_steps", when=_is_long_march)
optimised(sys.modules["fpejax.problems.simulate"], "_paths")
optimised(base, "_at_points", "method", when=lambda rows, x, method: x.size * math.prod(rows.batch_shape) > 30_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """The Fisher notebook, too, spends longer on its random draws than on compiling them."""
    with pytest.MonkeyPatch.context() as patch:
        if item.path.name == "fisher.ipynb":
            patch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace("optimization_level=0", "optimization_level=2"))
        return (yield)


# The files whose programs another process is likely to need.
ON_DISK = "cache docs finite_volume"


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


def pytest_configure(config):
    if config.getoption("compiled"):
        staging._FIRST_RUN = -1.0


def pytest_sessionfinish(session):
    """Let a worker end without freeing its thousand programs one by one, which takes seconds."""
    if hasattr(session.config, "workerinput"):
        atexit.register(os._exit, 0)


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
        # Or each traced operation would record the whole stack.
        with source_info_util.user_context(source_info_util.current().traceback):
            return (yield)
    finally:
        pyfuncitem.obj = test
