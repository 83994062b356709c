"""What a type checker takes `xp` to be."""

from jax import vmap as vmap
from jax.lax import cummax as cummax
from jax.lax import fori_loop as fori_loop
from jax.nn import logsumexp as logsumexp
from jax.nn import softmax as softmax
from jax.numpy import *  # noqa: F403
