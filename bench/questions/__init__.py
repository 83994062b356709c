"""Further questions of the audit. Each module maps names to functions from a seed to an error."""
