"""The filter of a path that is seen through noise, on a grid that finds for itself where the path can be."""
