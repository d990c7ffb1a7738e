import dataclasses
import json
import pickle
import re
import zipfile
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop.backend import polynomials
from jaxstop.files import archive
from jaxstop.files.schema import RECORDS
from jaxstop.regression.solvers import standardization

from . import saved_policies
from .common import (
    DATES,
    KEY,
    MODEL,
    PLAIN,
    PUT,
    assert_lower_bound,
    grid_put,
    put_policy,
    traced_anew,
    unoptimised,
)

FIXTURES = Path(__file__).with_name("fixtures")
CASES = saved_policies.cases_of(3)
each_file = pytest.mark.parametrize(
    ("version", "name"), [(n, name) for n in (1, 2, 3) for name in saved_policies.cases_of(n)]
)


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


@each_file
@unoptimised
def test_released_files_give_the_answers_that_they_gave_when_written(version, name):
    case, path = CASES[name], FIXTURES / f"version{version}" / name
    policy = js.load(path.with_suffix(".npz"), **dict(case.supplied))
    theirs = json.loads(path.with_suffix(".json").read_text())
    ours = saved_policies.answers(case, policy, list(theirs))
    np.testing.assert_allclose(ours.get("action", 0), theirs.get("action", 0), atol=1e-5)
    np.testing.assert_allclose(
        ours["continuation_value"], theirs["continuation_value"], rtol=1e-4, atol=1e-3
    )
    assert ours["should_exercise"] == theirs["should_exercise"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_released_files_hold_every_class_of_their_format(version):
    descriptions = [np.load(x)["description"] for x in FIXTURES.glob(f"version{version}/*.npz")]
    assert {json.loads(str(text))["version"] for text in descriptions} == {version}
    held = {name for text in descriptions for name in re.findall(r'"class": "(\w+)"', str(text))}
    assert held == set(json.loads((FIXTURES / f"fields_v{version}.json").read_text()))


@each_file
def test_every_kind_of_policy_is_saved_whole(version, name, tmp_path):
    supplied = dict(CASES[name].supplied)
    policy = js.load(FIXTURES / f"version{version}" / f"{name}.npz", **supplied)
    js.save(policy, tmp_path / "again.npz")
    assert eqx.tree_equal(js.load(tmp_path / "again.npz", **supplied), policy, typematch=True)


@unoptimised
def test_a_file_keeps_its_meaning_when_the_code_is_tuned(monkeypatch):
    case, path = CASES["contest"], FIXTURES / "version1" / "contest"
    in_order = polynomials.list_terms
    monkeypatch.setattr(polynomials, "list_terms", lambda *a: ((), *in_order(*a)[:0:-1]))
    monkeypatch.setattr(standardization, "CLIP", 1.0)
    states = saved_policies.states_of(case)
    theirs = json.loads(path.with_suffix(".json").read_text())["continuation_value"][0]
    # A setting of its own, so that programs traced before these changes are not used.
    with traced_anew(True):
        ours = js.load(path.with_suffix(".npz")).continuation_value(0, states)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-3)


def test_the_records_and_fields_of_the_current_format_are_unchanged():
    fields = {name: list(record.attributes) for name, record in RECORDS.items()}
    assert fields == json.loads((FIXTURES / "fields_v3.json").read_text())


def test_a_record_holds_all_of_its_class_but_what_no_policy_sets():
    left_out = {
        (name, field.name)
        for name, record in RECORDS.items()
        for field in dataclasses.fields(record.kind)
        if field.name not in record.attributes.values()
    }
    assert left_out == {
        ("Forfeitable", "test"),
        ("HullWhite", "_elapsed"),
        ("Inventory", "is_rough"),
        ("Leg", "floating"),
        ("Timetable", "weights"),
    }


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


def test_no_flipped_bit_in_a_header_loads_as_another_policy(tmp_path):
    """The largest member is the one whose end NumPy's own reader would not reach."""
    path, large = tmp_path / "large.npz", np.arange(2000, dtype=np.float32).reshape(20, -1)
    archive.write_archive(path, {"large": large})
    whole, refused = path.read_bytes(), 0
    for bit in [*range(8 * 220), *range(-8 * 120, 0)]:
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            arrays = archive.read_archive(path)
        except ValueError:
            refused += 1
        else:
            # A member that has gone missing is refused by whatever then looks for it.
            assert all(name == "large" and np.array_equal(x, large) for name, x in arrays.items())
    assert refused > 8 * 220


def test_only_a_compressed_file_is_held_to_the_size_limit(saved, monkeypatch):
    packed = saved.with_name("packed.npz")
    with np.load(saved) as arrays:
        np.savez_compressed(packed, **arrays)
    assert eqx.tree_equal(js.load(packed), put_policy())
    monkeypatch.setattr(archive, "MAX_INFLATED_BYTES", 1000)
    assert eqx.tree_equal(js.load(saved), put_policy())
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(ValueError, match="past the size limit"):
        js.load(packed)


def test_a_header_that_asks_for_terabytes_is_refused(saved):
    header = {"descr": "<f4", "fortran_order": False, "shape": (10**13,)}
    with zipfile.ZipFile(saved, "a") as files, files.open("extra.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="damaged"):
        js.load(saved)


def test_saving_over_a_file_keeps_its_mode_and_its_symlink(saved):
    link = saved.with_name("latest")
    link.symlink_to(saved.name)
    saved.write_bytes(b"")
    saved.chmod(0o640)
    js.save(put_policy(), link)
    assert link.is_symlink()
    assert saved.stat().st_mode & 0o777 == 0o640
    assert eqx.tree_equal(js.load(saved), put_policy())
    with pytest.raises(ValueError, match="regular file"):
        js.save(put_policy(), saved.parent)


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


@pytest.mark.slow
@unoptimised
@pytest.mark.parametrize("key", [None, KEY], ids=["lattice", "Monte Carlo"])
def test_a_result_pickles_with_its_figures_by_date(key):
    option, method = js.Bermudan(saved_policies.shortfall, DATES), None if key is None else PLAIN
    result = js.price(js.BlackScholes(95, 0.06, 0.2), option, method=method, key=key)
    again = pickle.loads(pickle.dumps(result))
    assert again.value == result.value
    np.testing.assert_array_equal(again.exercise_probability, result.exercise_probability)
    assert again.policy.continuation_value(1, 90.0) == result.policy.continuation_value(1, 90.0)


@pytest.mark.slow
@unoptimised
def test_a_policy_on_a_models_suggested_features_pickles():
    model = saved_policies.Reverting()
    policy = js.fit(model, PUT, method=js.choose_method(model, PUT, paths=2**10), key=KEY)
    ours, theirs = (
        x.continuation_value(1, [35, 100]) for x in (pickle.loads(pickle.dumps(policy)), policy)
    )
    assert ours == theirs
