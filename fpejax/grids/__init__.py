"""Where the mass can go, where the nodes go, and the birth-death chain on them."""
