"""One progress bar for terminals and notebooks."""

import warnings
from typing import Any


def progress_bar(**options: Any) -> Any:
    """A `tqdm` bar. In a notebook without widgets it is text, and tqdm's warning about that is dropped."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(**options)
