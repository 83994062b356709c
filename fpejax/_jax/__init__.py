"""Every trick with JAX: stages, `xp`, traced functions and the reversible loop. Nothing here knows of densities."""
