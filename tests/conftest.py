"""How the tests are shared between workers. The process that only deals them out never imports JAX."""

import atexit
import os
import re
import shutil
import tempfile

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
# The longest compilations. `make test-slow` runs them, and so does CI.
SLOW = re.compile(
    r"derivatives_match_differences_beside|fits_snapshots.*\[Spectral|standard_errors\[lbfgs|estimates_scatter"
    r"|long_steps_are_accurate|absorption_is_an_outcome|power_law_follows|mean_field_of_two_moments|a_brief_ramp"
    r"|plan_gives_the_fisher|custom_vjp_serves|linear_coupling_leaves"
    r"|(any_input|batched_equals|fits_snapshots).*\[(FiniteVolume|Projection)"
    r"|(float32_stays|information_of_the_ou).*\[Projection|family_itself_jumps|known_one\[model[456]"
    r"|test_a_stationary_density_stays|despite_an_outlier|pulse_between_two_observations|gradients_reach_the_start"
)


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
