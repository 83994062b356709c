"""Probability densities: the named ones, and those that methods return."""
