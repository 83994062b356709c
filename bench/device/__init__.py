"""Prove fpejax on a GPU, and then time it there. docs/gpu.md describes the command and its sections.

A section is a module of this package that is named in `command.SECTIONS`. Its `jobs(smoke)` returns a list of `Job`s.
"""
