import pytest

from lab.planning import Case


@pytest.mark.parametrize("filters", ["none", "match"])
@pytest.mark.parametrize(("model", "controllers"), [("erdos-renyi", 0), ("waxman", 1), ("ring", 2), ("fat-tree", 0)])
def test_optimal_agrees_with_highs(tmp_path, model, controllers, filters):
    case = Case.generate(tmp_path, f"--model {model} --switches 20 --flows 120 --host-ports 2", controllers)
    plan = case.plan(f"--scheme optimal --filters {filters} --time-limit 100s --effort 0.05")
    assert (plan["bytes"], plan["proven"]) == case.highs(filters, 100)


def test_mcps_is_the_plain_greedy(tmp_path):
    case = Case.generate(tmp_path, "--switches 60 --flows 3000", 2)
    assert case.plan("--scheme mcps")["bytes"] == case.greedy()
