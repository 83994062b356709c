import os
import subprocess
import sys

import pytest

import fpejax as fp


def run(code, flags=""):
    result = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def test_importing_changes_nothing_and_configure_can_still_act():
    code = """
import os, sys, warnings, jax, fpejax as fp
warnings.simplefilter("error")
fp.ModelB(1, 0.5, 0.5, 0.5, fp.Steps([1], [0, 1])), fp.Gaussian(0, 1)
print("matplotlib" in sys.modules or "optax" in sys.modules, jax.config.jax_enable_x64, os.environ["XLA_FLAGS"])
fp.configure(cpu_devices=3)
fp.configure()
print(jax.numpy.ones(1).dtype, len(jax.devices("cpu")), os.environ["XLA_FLAGS"].count("vector_width"))
fp.configure()
try:
    fp.configure(cpu_devices=5)
except RuntimeWarning as warning:
    print("already started" in str(warning))
"""
    own = "--xla_cpu_prefer_vector_width=256"
    assert run(code, own) == ["False", "False", own, "float64", "3", "1", "True"]


@pytest.fixture(scope="module")
def with_own_flags(tmp_path_factory):
    """What a process prints whose file of flags asks for five devices and wide vectors."""
    flags = tmp_path_factory.mktemp("xla") / "flags"
    flags.write_text("--xla_cpu_prefer_vector_width=512\n--xla_force_host_platform_device_count=5\n")
    code = """
import os, jax, fpejax as fp
fp.configure()
print(len(jax.devices("cpu")), jax.numpy.ones(2).sum(), os.environ["XLA_FLAGS"].count("vector_width"))
print(jax.jit(fp.InverseGamma.logpdf)(fp.InverseGamma(3, 1), 1.0))
"""
    return run(code, str(flags))


def test_a_file_of_flags_is_honoured(with_own_flags):
    assert with_own_flags[:3] == ["5", "2.0", "1"]


def test_a_density_is_right_even_with_the_users_own_wide_vectors(with_own_flags):
    assert abs(float(with_own_flags[3]) + 1) < 1e-12  # x^-3 exp(-1/x) at x = 1


def test_a_missing_file_of_flags_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "absent"))
    with pytest.raises(ValueError, match=r"XLA_FLAGS must be.*absent"):
        fp.configure()


@pytest.mark.parametrize("cache", [None, 1, "", "bucket://programs"])
def test_a_cache_that_is_no_folder_is_refused(cache):
    with pytest.raises(ValueError, match="cache must be True, False or"):
        fp.configure(cache=cache)


def test_the_tuned_compiler_gets_elementary_functions_right():
    code = """
import jax, numpy as np, fpejax as fp
fp.configure()
for dtype in (np.float32, np.float64):
    x = np.linspace(0.05, 0.95, 1000, dtype=dtype)
    for name in "arctan arcsinh cos exp expm1 log log1p sin sinh sqrt tanh".split():
        compiled = jax.jit(getattr(jax.numpy, name))
        np.testing.assert_allclose(compiled(x), getattr(np, name)(x), rtol=50 * np.finfo(dtype).eps)
print("right")
"""
    assert run(code) == ["right"]
