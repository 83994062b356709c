"""The paper's four scenarios with their reference values, and helpers that many tests share."""

import json
from pathlib import Path

import numpy as np

import fpejax as fp

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
TS, XS = np.array(REFERENCE["t"]), np.array(REFERENCE["x"])
SCENARIOS = list(REFERENCE["scenarios"])


def reference(name, key):
    return np.array(REFERENCE["scenarios"][name][key])


def scenario(name):
    """Models of one kind get the same signals, so that they share a compilation."""
    s = REFERENCE["scenarios"][name]["settings"]
    drive = fp.Pulse(s["input_step"], 2, 6, s["input_base"])
    if s["model"] == "C":
        lam = fp.Pulse(s["lam_step"], 2, 6, s["lam_base"])
        return fp.ModelC(lam, s["alpha"], s["beta"], s["r"], s["s"], drive)
    return fp.ModelB(s["lam_base"], s["alpha"], s["beta"], s["eps"], drive)


def l1(p, q, x):
    """The largest L1 distance between rows of two densities given at x."""
    return np.max(np.trapezoid(np.abs(np.asarray(p) - np.asarray(q)), x))


def differences(f, point, step=1e-5):
    """The gradient of f by central differences."""
    shifts = step * np.eye(len(point))
    return np.stack([(np.asarray(f(point + h)) - np.asarray(f(point - h))) / (2 * step) for h in shifts], axis=-1)
