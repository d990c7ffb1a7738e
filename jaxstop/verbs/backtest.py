"""Run a policy along given paths."""

from ..models.paths import Paths
from ..monte_carlo.backtest import backtest_of
from ..results.backtest import Backtest
from ..results.policy import Policy
from ..support.arrays import with_array_leaves
from ..support.checks import require_type
from .arguments import verb


@verb
def backtest(policy: Policy, paths: Paths) -> Backtest:
    """Each path's decisions and cash flows, when both parties follow a policy.

    **Arguments:**

    - `policy`: from `fit` or any other result. It holds the contract's terms.
    - `paths`: from `simulate`, from history, or from any other source. Their times must include
      the policy's `times`. If the model has more state than its prices, such as a variance, paths
      that are not from `simulate` must give it as further columns.

    **Returns:** a `Backtest`. An `American` or a clause at `Anytime` acts on its finest grid.

    >>> import jax, jaxstop as js
    >>> model = js.BlackScholes(spot=36.0, rate=0.06, volatility=0.2)
    >>> policy = js.fit(model, js.Bermudan(js.Put(40.0), dates=[0.5, 1.0]))
    >>> fell_and_rose = js.Paths([[30.0, 45.0], [39.0, 37.0]], times=[0.5, 1.0], rate=0.06)
    >>> js.backtest(policy, fell_and_rose).cash_flows.round(2).tolist()
    [[10.0, 0.0], [0.0, 3.0]]
    """
    require_type("policy", policy, Policy, "a Policy, such as result.policy")
    require_type("paths", paths, Paths, "Paths, such as simulate gives")
    return backtest_of(*with_array_leaves((policy, paths)))
