"""Methods, which turn a model into densities, and the solution they return."""
