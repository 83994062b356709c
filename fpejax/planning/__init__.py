"""Looking at a model before a run: where its mass can go, and where the nodes and the steps belong."""
