"""Two dimensions: Galerkin's method with cubic splines, on a grid that moves with the density."""
