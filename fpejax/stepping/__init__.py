"""The times of a run, and the one adaptive loop that steps through them."""
