"""The questions one can ask of a model: its evolution, steady state, exit times and paths."""
