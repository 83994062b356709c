"""How the tests are shared between workers. The process that only deals them out never imports JAX."""

import atexit
import gc
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

# The workers, and the processes and notebooks that they start, share one cache that starts empty.
if "FPEJAX_TEST_CACHE" not in os.environ:
    os.environ["FPEJAX_TEST_CACHE"] = tempfile.mkdtemp(prefix="fpejax-tests-")
    atexit.register(shutil.rmtree, os.environ["FPEJAX_TEST_CACHE"], ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["FPEJAX_TEST_CACHE"]
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the first worker would take most of a card
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # an idle BLAS thread would spin on the other worker's core

# A file stays in one worker, since its tests share their programs. So do the files of each of these sets.
# Those with the fewest tests run last, so a long test belongs in a set, or one worker would finish it alone.
TOGETHER = {
    "densities": "properties projection spectral finite_volume solve moments stationary named escort singular_ends "
    "kinks functions",
    "derivatives": "transforms fisher fit first_passage",
    "long_run": "audit docs periodic fluctuations exits mean_field plot simulate",
    "processes": "cache cli config processes fisher.ipynb",
}
# Long compilations, which `make test-slow` runs.
SLOW = re.compile(
    r"derivatives_match_differences_beside|fits_snapshots.*\[Spectral|standard_errors\[lbfgs|estimates_scatter"
    r"|long_steps_are_accurate|absorption_is_an_outcome|power_law_follows|mean_field_of_two_moments|a_brief_ramp"
    r"|plan_gives_the_fisher|custom_vjp_serves|linear_coupling_leaves"
    r"|(any_input|batched_equals|fits_snapshots).*\[(FiniteVolume|Projection)"
    r"|(float32_stays|information_of_the_ou).*\[Projection|family_itself_jumps|known_one\[model[456]"
    r"|test_a_stationary_density_stays|despite_an_outlier|pulse_between_two_observations|gradients_reach_the_start"
    r"|a_kick_is_followed_however|walls_absorb_where_the_noise|trials_end_at_a_porous|mertons_likelihood|follow_mehler"
    r"|paths_can_be_differentiated|a_direct_call_and_a_compiled_one_agree\[FiniteVolume"
)
# The longest of the slow set, which CI has no time for. Most are second derivatives, or plans of rarer kinds.
LONGEST = re.compile(
    r"derivatives_match_differences_beside.*\[(Projection|Spectral|Moments,)|fits_snapshots.*\[Projection"
    r"|cycle_under_a_sine_is_found_on|a_ring_starts_at_rest|a_reset_at_rest_fires|a_population_follows_its_own"
    r"|a_singular_end_may_move_with|a_batch_of_cycles|each_member_of_a_batch_finds|a_time_beyond_float32.*cuda"
    r"|a_plan_follows_a_step|derivatives_under_jit_and_vmap_are_those|a_sine_of_many_periods"
    r"|family_itself_jumps|inside_a_shard_map\[FiniteVolume"
    r"|batched_equals.*\[(FiniteVolume|Projection)|(any_input|float32_stays|information_of_the_ou).*\[Projection"
    r"|a_population_has_the_cycle|oscillators_on_a_ring_lock"
)
# Linux lets a process map 65,530 regions. Each compiled kernel takes some, and XLA crashes when none are left.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 40_000


def pytest_sessionstart(session):
    if not session.config.pluginmanager.has_plugin("dsession"):
        import fpejax

        fpejax.configure()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        file = item.path.name.removeprefix("test_").removesuffix(".py")
        sets = (name for name, files in TOGETHER.items() if file in files.split())
        item.add_marker(pytest.mark.xdist_group(next(sets, str(item.path))))
        if SLOW.search(item.name):
            item.add_marker(pytest.mark.slow)
        if LONGEST.search(item.name):
            item.add_marker(pytest.mark.longest)


@pytest.fixture(autouse=True)
def room_for_programs():
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        import jax

        jax.clear_caches()
        gc.collect()
