"""The packages that fpejax can do without."""

from typing import Any


def import_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray, which is optional: pip install xarray.") from error
    return xarray
