"""A slice of the audit in `bench/`: one problem of each kind, and a few hard ones."""

import pytest

from bench import audit, exact, planned_audit

SEEDS = [*range(len(exact.KINDS)), 12, 47]
FURTHER = {
    "Spectral": [22, 39, 55, 61, 66, 89, 187, 246, 418, 529, 656, 740],
    "stationary": [281],
    "fluctuations": [25],
}
BEYOND_SPECTRAL = {
    "a jump in the noise": [5],
    "a density that is infinite at a singular end": [1, 3, 12, 47],
    "a sharp start, which weak noise or an early output keeps narrow against the range": [0, 6, 187, 246, 418, 740],
    "a sharp start near a singular end": [7, 89, 529, 656],
}
# The seeds that may be flagged, for a question and whether it is asked in float64. All others must be right.
EXCUSED = {
    ("Spectral", True): BEYOND_SPECTRAL,
    ("Spectral", False): BEYOND_SPECTRAL,
    ("fluctuations", False): {"mass at a singular end, which float32 takes for a tail beyond the grid": [25]},
}
QUICK = {"FiniteVolume", "stationary", "first_passage"}
slow = pytest.mark.slow


@pytest.mark.parametrize("double", [True, pytest.param(False, marks=slow)], ids=["float64", "float32"])
@pytest.mark.parametrize("question", [q if q in QUICK else pytest.param(q, marks=slow) for q in audit.SOLVERS])
def test_every_answer_is_right_or_flagged_for_a_known_reason(question, double):
    excused = {seed for seeds in EXCUSED.get((question, double), {}).values() for seed in seeds}
    verdicts = list(audit.verdicts(question, double, SEEDS + FURTHER.get(question, [])))
    failures = [
        (seed, verdict, why)
        for seed, verdict, why in verdicts
        if verdict == "wrong" or (verdict != "right" and seed not in excused)
    ]
    assert verdicts and failures == []


@slow
def test_a_plan_serves_every_member_inside_its_range_and_misleads_on_none_outside():
    verdicts = list(planned_audit.verdicts([2]))
    assert [one for one in verdicts if one[2] == "wrong" or (one[1] and one[2] != "right")] == []
    assert any(verdict == "flagged" for _, _, verdict, _ in verdicts)
