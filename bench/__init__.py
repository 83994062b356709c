"""Speed as ratios against baselines that run in the same process. Run `python -m bench [section ...]`."""
