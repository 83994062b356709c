"""Many runs at once: batches over devices, and sweeps over parameter grids."""
