"""`batch` and `sweep` on a card, which a CPU device stands in for, with made-up memory statistics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpejax as fp
from fpejax.runs import placement

CELLS, MB = 10_000, 10**6
RATES = np.linspace(0.0, 2.0, 1003)


@pytest.fixture
def card(monkeypatch):
    """The statistics, for a test to change. The card is large, but only 20 MB of it are free."""
    statistics = {"bytes_limit": 80_000 * MB, "bytes_in_use": 79_980 * MB}
    device = jax.devices("cpu")[0]
    monkeypatch.setattr(type(device), "memory_stats", lambda _: statistics)
    monkeypatch.setattr(placement, "on_cpu", lambda: False)
    with jax.default_device(device):
        yield statistics


def decay(rate):
    """Five steps on 80 kB of state, which give (1 - rate/10)⁵ times the mean of the start, 1/2."""
    return jax.lax.scan(lambda y, _: (y - rate / 10 * y[::-1], None), jnp.linspace(0, 1, CELLS), length=5)[0].mean()


def exact(rate):
    return (1 - rate / 10) ** 5 / 2


def workspace(f, *arguments):
    return jax.jit(f).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def test_a_batch_keeps_within_the_free_memory_and_uses_a_good_part_of_it(card):
    assert workspace(jax.vmap(decay), RATES) > 80 * MB
    assert 2 * MB < workspace(fp.batch(decay), RATES) < 20 * MB
    card["bytes_in_use"] = 0
    assert workspace(fp.batch(decay), RATES) > 80 * MB


def test_a_batch_in_blocks_can_be_jitted_mapped_and_differentiated(card):
    run = fp.batch(decay)
    assert_allclose(run(RATES), exact(RATES))
    assert_allclose(jax.jit(jax.vmap(run))(np.stack([RATES, RATES / 2])), [exact(RATES), exact(RATES / 2)])
    slope = jax.grad(lambda k: fp.batch(lambda rate: decay(k * rate))(RATES).sum())
    assert_allclose(slope(1.0), np.sum(-RATES / 4 * (1 - RATES / 10) ** 4))
    assert workspace(slope, 1.0) < 80 * MB  # one state for each member, and an unblocked gradient keeps five


def test_keys_and_empty_batches_pass_through_blocks(card):
    def noise(key):
        return jax.random.normal(key, (CELLS,)).max()

    keys = jax.random.split(jax.random.key(0), 100)
    assert_allclose(fp.batch(noise)(keys), jax.vmap(noise)(keys))
    assert fp.batch(decay)(np.zeros(0)).shape == (0,)


def test_a_batch_is_refused_once_its_results_no_longer_fit(card):
    run = fp.batch(lambda x: x * jnp.ones(500))
    assert_allclose(run(RATES)[:, -1], RATES)
    card["bytes_in_use"] += 17 * MB
    for call in (run, jax.jit(run)):
        with pytest.raises(ValueError, match=r"1,003 members would take.*0\.003 GB are free.*use `sweep`"):
            call(RATES)


def test_a_card_that_keeps_no_count_refuses_nothing(card):
    card.clear()
    assert_allclose(fp.batch(decay)(RATES), exact(RATES))


def test_a_sweep_takes_larger_chunks_when_more_memory_is_free(card, tmp_path):
    def largest_chunk(folder):
        assert_allclose(fp.sweep(lambda p: decay(p["rate"]), {"rate": RATES}, store=folder).values, exact(RATES))
        return max(len(np.load(path)["failed"]) for path in folder.glob("*.npz"))

    assert 1 < largest_chunk(tmp_path / "full") < 20 * MB / (8 * CELLS)
    card["bytes_in_use"] = 0
    assert largest_chunk(tmp_path / "empty") == RATES.size


def test_a_sweep_that_cannot_fit_leaves_its_store_alone_and_resumes_later(card, tmp_path):
    def run(folder):
        return fp.sweep(lambda p: decay(p["rate"]), {"rate": RATES[:8]}, chunk=4, store=folder)

    run(tmp_path)
    next(tmp_path.glob("*.npz")).unlink()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    card["bytes_in_use"] += 20 * MB - 1000
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(ValueError, match=r"One member would take.*are free.*Make f smaller"):
            run(folder)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    card["bytes_in_use"] = 0
    assert_allclose(run(tmp_path).values, exact(RATES[:8]))
