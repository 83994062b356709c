import os

import matplotlib

import fpejax as fp

# Compiling takes most of the suite's time, so the optimiser is off. test_config and test_cli run with it on.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "--xla_backend_optimization_level=0")
matplotlib.use("Agg")
fp.configure(cpu_devices=2)
