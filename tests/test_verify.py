from dataclasses import replace

import pytest
from support import BUDGET, LP_METHODS, MODELS, baseline, benchmark

import mdp_lp


def corrupted(solution, **changes):
    return replace(solution, _result=replace(solution._result, **changes))


def with_idle_state(solution, t, state):
    policy = solution._result.policies[0]
    actions = policy.actions.copy()
    actions[t, state] = 0 if actions[t, state] else 1
    return corrupted(solution, policies=[replace(policy, actions=actions)])


def failures(solution):
    checks = mdp_lp.verify(solution).checks
    return checks[~checks["agrees"]].set_index("check")["where"].to_dict()


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_verified_from_an_lp_that_had_no_help(path, monkeypatch):
    monkeypatch.setattr("mdp_lp.lp.solve.optima", None)
    result = mdp_lp.verify(mdp_lp.load(path))
    assert result.agrees
    assert result.solution.method == "lp"


def test_a_wrong_action_is_caught_even_where_the_policy_never_goes():
    wrong = with_idle_state(mdp_lp.solve(baseline()), 0, 2)
    assert failures(wrong) == {"value of each chosen action": "period 1, inventory 0, machine 2"}


def test_a_corrupted_constrained_policy_is_caught():
    assert "cost of following the policy" in failures(
        with_idle_state(mdp_lp.solve(mdp_lp.load(BUDGET)), 0, 0)
    )


def test_a_policy_that_overspends_is_caught():
    free = mdp_lp.solve(baseline())._result
    solution = corrupted(
        mdp_lp.solve(mdp_lp.load(BUDGET)), policies=free.policies, known_cost=free.cost
    )
    assert failures(solution)["constraints kept"] == "budget"


@pytest.mark.parametrize("method", LP_METHODS)
@pytest.mark.parametrize("factor", [0, 0.99, 1.01, -1])
def test_a_corrupted_price_is_caught(method, factor):
    solution = mdp_lp.solve(mdp_lp.load(BUDGET), method)
    wrong = corrupted(solution, multipliers=solution._result.multipliers * factor)
    assert "gap to the bound that the prices prove" in failures(wrong)


def test_a_corrupted_value_is_caught():
    solution = mdp_lp.solve(baseline(), "lp")
    values = solution._result.lp.flow_prices[0].copy()
    values[2, 20] += 1e-4
    assert failures(corrupted(solution, lp=solution._result.lp._replace(flow_prices=[values]))) == {
        "value at every state": "period 3, inventory 6, machine 2"
    }


@pytest.mark.parametrize(("example", "state"), [("two-state", 0), ("queue", 50)])
def test_a_wrong_stationary_action_is_caught(example, state):
    assert "value of each chosen action" in failures(
        with_idle_state(mdp_lp.solve(mdp_lp.example(example)), 0, state)
    )


def test_a_large_model_is_checked_by_its_certificate():
    result = mdp_lp.verify(benchmark("year", {"constraints": None}))
    assert (result.agrees, result.against) == (True, "its certificate")
    assert "value of the policy at every state" in failures(with_idle_state(result.solution, 0, 5))


def test_the_command_exits_1_on_disagreement(cli, monkeypatch):
    wrong = with_idle_state(mdp_lp.solve(baseline()), 0, 0)
    monkeypatch.setattr("mdp_lp.analysis.verify._solved_unaided", lambda *_: wrong)
    assert "DISAGREES" in cli("verify", MODELS / "baseline.toml", status=1)
