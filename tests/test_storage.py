import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop import storage

from .common import DATES, KEY, MODEL, PLAIN, PUT, assert_lower_bound, grid_put, put_policy

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture
def saved(tmp_path):
    js.save(put_policy(), tmp_path / "policy.npz")
    return tmp_path / "policy.npz"


def test_a_loaded_policy_prices_identically(saved):
    loaded = js.load(saved)
    assert eqx.tree_equal(loaded, put_policy(), typematch=True)
    ours, theirs = (
        js.price(MODEL, PUT, policy=policy, key=KEY) for policy in (loaded, put_policy())
    )
    assert ours.value == theirs.value
    assert [path.name for path in saved.parent.iterdir()] == ["policy.npz"]


def test_a_version_1_file_still_prices():
    policy = js.load(FIXTURES / "put_v1.npz")
    assert_lower_bound(js.price(MODEL, PUT, policy=policy, key=KEY), grid_put(), loss=2e-4)


def test_the_classes_and_fields_of_version_1_are_unchanged():
    fields = {
        name: [f.name for f in dataclasses.fields(kind)] for name, kind in storage._CLASSES.items()
    }
    assert fields == json.loads((FIXTURES / "fields_v1.json").read_text())


def test_own_functions_are_supplied_again(tmp_path):
    def features(t, state):
        return jnp.sqrt(state)

    def payoff(t, x):
        return 40 - x[0]

    method, path = dataclasses.replace(PLAIN, features=features), tmp_path / "own"
    policy = js.fit(MODEL, js.Bermudan(payoff, DATES), method=method, key=KEY)
    js.save(policy, path)
    with pytest.raises(ValueError, match=r"load\(path, features="):
        js.load(path)
    with pytest.raises(ValueError, match=r"load\(path, payoff="):
        js.load(path, features=features).should_exercise(0, 30.0)
    assert eqx.tree_equal(js.load(path, features=features, payoff=payoff), policy)
    assert_lower_bound(
        js.price(MODEL, PUT, policy=js.load(path, features=features), key=KEY), grid_put(), 5e-3
    )


def test_cut_damaged_and_foreign_files_are_refused(saved):
    whole = saved.read_bytes()
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    for content in (b"", b"hello", whole[: len(whole) // 2], whole[:-1], flipped):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="not a jaxstop policy, or is cut"):
            js.load(saved)
    for arrays in ({"other": np.ones(3)}, {"description": np.array([{}], object)}):
        np.savez(saved, **arrays)
        with pytest.raises(ValueError, match="not a jaxstop policy"):
            js.load(saved)


def test_a_newer_file_is_refused(saved):
    np.savez(saved, description=json.dumps({"format": "jaxstop policy", "version": 99}))
    with pytest.raises(ValueError, match="version 99, newer"):
        js.load(saved)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        js.save(put_policy(), saved)
    assert saved.read_bytes() == before
    assert len(list(saved.parent.iterdir())) == 1


def test_a_policy_for_another_problem_is_refused():
    pair = js.BlackScholes([1, 1], 0.0, 0.2)
    for message, problem in {
        "has 3 dates": (MODEL, js.Bermudan(js.Put(40), DATES[1:])),
        "dates must be those": (MODEL, js.Bermudan(js.Put(40), [1, 2, 3, 4])),
        "1 assets": (pair, js.Bermudan(js.MinPut(1), DATES)),
        "positions of the holder": (MODEL, js.Swing(js.Put(40), DATES, rights=2)),
    }.items():
        with pytest.raises(ValueError, match=message):
            js.price(*problem, policy=put_policy(), key=KEY)
