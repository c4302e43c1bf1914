"""The benchmark that runs IDAES's and Pyomo's own tests: what it records and how it judges."""

from benchmarks import wheel_tests


def failed(message):
    return {"outcome": "failed", "solves": 1, "iterations": 3, "message": message}


def test_failures_are_told_apart():
    ours = {
        "steam": failed("RuntimeError: Helmholtz EoS external functions not available"),
        "hard": failed("AssertionError"),
        "fault": failed("AssertionError: the cubic root is wrong"),
    }
    theirs = {"hard": failed("AssertionError"), "fault": {"outcome": "passed"}}
    text = wheel_tests.report({"units": ["a.b"]}, {"a.b": ours}, {"a.b": theirs})
    assert "| units | 3 | 3 | 9 | 0 | 0 | 1 | 1 | 1 |" in text
    assert "only ours fails: b::fault" in text and "too: b::hard" in text
    assert "not installed: b::hard" in wheel_tests.report({"units": ["a.b"]}, {"a.b": ours}, {})


def test_a_file_of_idaes_runs_through_our_solver():
    module = "idaes.models.unit_models.tests.test_statejunction"
    assert module in wheel_tests.files("unit models")
    records = wheel_tests.run_file(module, "ours")
    solved = [record for record in records.values() if record["solves"]]
    assert solved and all(record["outcome"] == "passed" for record in solved)
