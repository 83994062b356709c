"""Models, each a drift and a diffusion, and the domains they live on."""
