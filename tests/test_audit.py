"""A slice of the audit in `bench/`: one problem of each kind, and a few hard ones."""

import pytest

from bench import audit, exact

SEEDS = [*range(len(exact.KINDS)), 12, 47]
HARD = {"Spectral": [89, 187, 246, 418, 529, 656, 740], "stationary": [281], "fluctuations": [25]}
SURE = {"FiniteVolume", "stationary", "first_passage"}  # which must not even flag these in float64
slow = pytest.mark.slow


@pytest.mark.parametrize("double", [True, pytest.param(False, marks=slow)], ids=["float64", "float32"])
@pytest.mark.parametrize("question", [q if q in SURE else pytest.param(q, marks=slow) for q in audit.QUESTIONS])
def test_no_answer_is_silently_wrong(question, double):
    verdicts = list(audit.verdicts(question, double, SEEDS + HARD.get(question, [])))
    allowed = {"right"} if double and question in SURE else {"right", "flagged", "falsely flagged"}
    assert [verdict for verdict in verdicts if verdict[1] not in allowed] == []
    assert any(verdict[1] == "right" for verdict in verdicts)
