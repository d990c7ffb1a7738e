import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import jaxstop as js
from jaxstop.backend.chunks import Chunks
from jaxstop.backend.tiles import sum_gram_tiles
from jaxstop.samplers import bits, sobol

from .common import internal

pytestmark = internal

SEED = jnp.array([12345, 678], jnp.uint32)
SAMPLERS = [js.Independent(), js.Antithetic(), js.Sobol()]


def draws(sampler, paths, size, count=3):
    chunks = Chunks(paths, size)
    pieces = chunks.map(lambda batch: sampler.normals(SEED, batch, 0, count, count))
    return np.hstack(pieces)


def test_threefry_is_the_generator_that_jax_uses():
    counters = jnp.arange(200, dtype=jnp.uint32) * 7919
    ours = jnp.concatenate(bits.threefry(SEED, counters[:100], counters[100:]))
    np.testing.assert_array_equal(ours, threefry_2x32(SEED, counters))


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_every_key_and_purpose_has_its_own_seed(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 50)
    assert len(np.unique(jax.vmap(bits.seeds_from)(keys))) == 50 * len(bits.Seeds._fields) * 2


def test_normals_invert_the_distribution_out_to_the_last_cell():
    cells = np.concatenate([np.arange(-(2**23), 2**23, 997), [2**23 - 1, -1, 0]])
    normals = jax.jit(bits.normals_from)(jnp.asarray((cells << 8).astype(np.uint32)))
    np.testing.assert_allclose(normals, ndtri((cells + 0.5) / 2**24 + 0.5), atol=2e-6)


def test_sobol_directions_give_the_points_of_scipy():
    ours = sobol._reverse_bits(sobol._tables(40)[1]).T / 2**32
    theirs = qmc.Sobol(40, scramble=False).random(64)
    assert set(map(tuple, ours)) == set(map(tuple, theirs))
    # In SciPy's Gray-code order, point 2^(k + 1) - 1 is direction k alone.
    for dimensions, length in ((sobol.MAX_DIMENSIONS, 6), (200, 20)):
        for bit, direction in enumerate(sobol._directions(dimensions).T[:length]):
            engine = qmc.Sobol(dimensions, scramble=False).fast_forward(2 ** (bit + 1) - 1)
            np.testing.assert_array_equal(direction / 2**32, engine.random(1)[0])


def test_scrambled_points_stay_stratified():
    uniforms = ndtr(draws(js.Sobol(), 1024, 256).astype(float))
    counts, _, _ = np.histogram2d(uniforms[0], uniforms[1], 32, [[0, 1], [0, 1]])
    assert (counts == 1).all()


@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_draws_are_standard_and_do_not_depend_on_the_chunks(sampler):
    normals = draws(sampler, 2**16, 4096)
    np.testing.assert_allclose(normals, draws(sampler, 2**16, 64), atol=1e-6)
    np.testing.assert_allclose(np.cov(normals), np.eye(3), atol=0.03)
    np.testing.assert_allclose(normals.mean(1), 0, atol=0.016)


@pytest.mark.parametrize("length", [2, 9, 50])
@pytest.mark.parametrize("build", [sobol._bridge, sobol._principal_components])
def test_constructions_keep_increments_independent(build, length):
    matrix = build(length)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(length), atol=1e-12)
    assert matrix[:, 0].sum() ** 2 > 0.8 * length


@pytest.mark.parametrize(("paths", "replicates", "unit"), [(1, 1, 1), (1001, 32, 1), (998, 7, 2)])
def test_chunks_cover_every_path_once(paths, replicates, unit):
    chunks = Chunks(paths, 64, replicates, unit)
    indices, valid = chunks.map(lambda batch: (batch.indices, batch.valid))
    assert sorted(np.asarray(indices)[np.asarray(valid)]) == list(range(paths))
    counts = chunks.sum_by_replicate(lambda batch: 1.0 * batch.count)
    np.testing.assert_array_equal(counts, chunks.replicate_paths)


@pytest.mark.parametrize("share", [0.0, 0.25, 0.6, 1.0])
def test_regions_are_summed_apart_wherever_they_meet(share):
    generator = np.random.default_rng(0)
    inside, used = generator.permutation(8192) < 8192 * share, generator.random(8192) < 0.9
    masks = np.stack([~inside, inside]) & (used | (share in (0.25, 1.0)))
    values = generator.integers(100, size=(3, 8192))
    totals = sum_gram_tiles(
        lambda masks, x: masks @ x.T,
        100,
        True,
        jnp.asarray(masks, float),
        jnp.asarray(values, float),
    )
    np.testing.assert_array_equal(totals, masks @ values.T)


def test_a_long_total_does_not_drift():
    total = Chunks(64 * 10**6, 64).sum(lambda batch: jnp.float32(0.1))
    assert float(total) == pytest.approx(1e5, rel=1e-6)
