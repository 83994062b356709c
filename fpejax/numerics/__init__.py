"""Special functions, quadrature, loops and checks: the layer that knows nothing of models."""
