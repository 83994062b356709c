"""Fisher information and maximum-likelihood fits."""
