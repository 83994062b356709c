"""The packages that fpejax can do without."""

from types import ModuleType


def import_xarray() -> ModuleType:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray, which is optional: pip install xarray.") from error
    return xarray
