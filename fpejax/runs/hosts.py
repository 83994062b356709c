"""What the processes of `jax.distributed` tell each other. Every process must make the same calls.

Arrays travel as bytes, so that they arrive bit for bit whatever their type.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils

_MESSAGE_BYTES = 2**26  # a broadcast passes through a device, which must not have to hold all the results
_COMPLAINT_BYTES = 2048  # messages must be of one size to be gathered, and this holds any of ours


def gather(arrays: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """The arrays of every process, in the order of the processes."""
    if jax.process_count() == 1:
        return [list(arrays)]
    messages = multihost_utils.process_allgather(np.concatenate([_bytes(array) for array in arrays]))
    cuts = np.cumsum([array.nbytes for array in arrays[:-1]], dtype=int)

    def unpack(message: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(message, cuts), arrays, strict=True)
        return [part.view(like.dtype).reshape(like.shape) for part, like in parts]

    return [unpack(message) for message in messages]


def copy_from_first(arrays: Sequence[np.ndarray]) -> None:
    """Overwrite these contiguous arrays with those of process 0."""
    if jax.process_count() == 1:
        return
    for data in map(_bytes, arrays):
        for start in range(0, len(data), _MESSAGE_BYTES):
            piece = data[start : start + _MESSAGE_BYTES]
            piece[:] = multihost_utils.broadcast_one_to_all(piece)


def least(number: int) -> int:
    """The smallest of the processes' numbers."""
    return min(int(theirs) for (theirs,) in gather([np.array(number)]))


def all_agree(text: str) -> bool:
    """Whether every process has the same text."""
    mine = np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)
    return all((theirs == mine).all() for (theirs,) in gather([mine]))


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Stop every process if one raises, since the rest would wait for it."""
    try:
        yield
    except Exception as error:
        _complaints(str(error) or repr(error))
        raise
    for process, complaint in enumerate(_complaints("")):
        if complaint:
            raise ValueError(f"Process {process} stopped the sweep: {complaint}")


def _complaints(mine: str) -> list[str]:
    gathered = gather([np.array(mine.encode(errors="replace"), f"S{_COMPLAINT_BYTES}")])
    return [theirs.item().decode(errors="replace") for (theirs,) in gathered]


def _bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
