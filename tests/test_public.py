"""The public names, their signatures, and the direction of imports."""

import ast
import dataclasses
import functools
import inspect
import re
from pathlib import Path

import pytest

import jaxstop as js

ROOT = Path(__file__).parent.parent
RESULTS = {
    "Estimate": "value stderr interval to_frame",
    "Price": "value european premium exercise_probability below_european method policy status "
    "total policies expected_level expected_cash_flow",
    "Bounds": "lower upper gap interval policy policies status",
    "Greeks": "price delta gamma vega rho theta sensitivities policy policies status total",
    "CashFlows": "clauses times expected by_clause status",
    "Backtest": "times exercised actions cash_flows discounted_cash_flows is_live status",
    "ImpliedVolatility": "value stderr interval status",
    "Exposure": "times expected_positive expected_negative potential quantile status cva dva "
    "cva_shares contributions values collateral discounts",
    "Calibration": "model residuals converged steps message status",
    "Status": "ok doubtful message",
    "Policy": "continuation_value should_exercise action dates degenerate method status assets "
    "state_size times parts",
    "CustomContract": "actions modes minimize",
    "Model": "step initial_state discount assets factors max_step positive homogeneous domains "
    "suggested_features bond_inputs",
    "CustomRegression": "fit refit",
}
BASE_CLASSES = "Contract Payoff Method Regression Basis Features Measure Sampler"
LAYERS = """support backend samplers market models payoffs contracts core regression methods results
problem defaults lattice fourier monte_carlo verbs files quantlib plots __init__"""


def signature(name):
    target = functools.reduce(getattr, name.split("."), js)
    parameters = inspect.signature(
        target.__init__ if inspect.isclass(target) else target
    ).parameters
    plain = [p.replace(annotation=p.empty) for p in parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def test_the_api_reference_pins_every_name_and_signature():
    """Programs depend on these lines: add to them, but change or remove none."""
    pinned = re.findall(r"^- `(([\w.]+)\(.*\))`$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert [signature(name) for _, name in pinned] == [line for line, _ in pinned]
    assert {name.split(".")[0] for _, name in pinned} | {
        *RESULTS,
        "AccuracyWarning",
        "ENDED",
        *BASE_CLASSES.split(),
    } == set(js.__all__)


def test_results_keep_their_attributes():
    for name, attributes in RESULTS.items():
        kind = getattr(js, name)
        assert set(attributes.split()) <= {*dir(kind), *kind.__dataclass_fields__}


def test_constructors_keep_their_arguments_so_that_replace_works():
    for kind in filter(dataclasses.is_dataclass, (getattr(js, name) for name in js.__all__)):
        fields = {field.name for field in dataclasses.fields(kind) if field.init}
        assert {"self", *fields} == set(inspect.signature(kind.__init__).parameters), kind
    swing = js.Swing(js.Put(1), [1, 2, 3], rights=2)
    assert dataclasses.replace(swing, refraction=2).longest_wait == 1


def public_callables():
    names = re.findall(r"^- `([\w.]+)\(", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    methods = ["Estimate", "Estimate.interval", "Bounds.interval", "Model.step", "Model.discount"]
    queries = ["Policy.continuation_value", "Policy.should_exercise", "Policy.action"]
    credit = ["Exposure.cva", "Exposure.dva", "Exposure.cva_shares", "Estimate.to_frame"]
    protocols = ["CustomContract.actions", "CustomRegression.fit", "CustomRegression.refit"]
    return [*names, *methods, *queries, *protocols, "Model.suggested_features", *credit]


@pytest.mark.parametrize("name", public_callables())
def test_every_argument_has_a_real_type_and_is_explained(name):
    target = functools.reduce(getattr, name.split("."), js)
    is_class = inspect.isclass(target)
    signature = inspect.signature(target.__init__ if is_class else target)
    explained = " ".join(re.findall(r"^ *- ((?:`\w+`,? ?)+):", target.__doc__, re.MULTILINE))
    for parameter in signature.parameters.values():
        if parameter.name != "self":
            assert f"`{parameter.name}`" in explained
            assert parameter.annotation not in (parameter.empty, object)
            assert not re.search(r"\bAny\b", str(parameter.annotation))
    assert is_class or name == "save" or "**Returns:**" in target.__doc__


def test_imports_run_one_way():
    layers = LAYERS.split()
    scripts = {ROOT / "jaxstop" / name for name in ("__main__.py", "self_check.py")}
    for path in set((ROOT / "jaxstop").rglob("*.py")) - scripts:
        parts = path.relative_to(ROOT / "jaxstop").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert not any(x.name.startswith("jaxstop") for x in node.names), path
            elif isinstance(node, ast.ImportFrom) and not node.level:
                assert not node.module.startswith("jaxstop"), path
            elif isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or "__init__").split(".")[0]
                assert layers.index(imported) < layers.index(parts[0]), path


def test_the_file_of_a_public_name_is_named_for_it_or_for_its_family():
    families = (
        "vanilla multi_asset features summaries measures policies results dates save_and_load "
        "action status clauses times surfaces"
    )
    for name in set(js.__all__) - {"ENDED"}:
        file = getattr(js, name).__module__.rpartition(".")[2]
        assert file in (re.sub(r"(?<!^)(?=[A-Z])", "_", name).lower(), *families.split()), name
