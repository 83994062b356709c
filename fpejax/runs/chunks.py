"""How many members a sweep runs at a time."""

import math
from typing import Any

import jax

from fpejax._jax.loops import even_share
from fpejax.numerics.checks import limit_bytes
from fpejax.runs import placement

_CPU_CHUNK_BYTES = 2**26
_UNKNOWN_DEVICE_BYTES = 2**32
# A guess at how many arrays as large as its largest a member keeps alive, with room to spare.
_LIVE_ARRAYS = 32
# A chunk is the step of the progress bar and the most that a kill loses, so a CPU takes far less
# than would fit: enough to hide the cost of a call, and to keep the files of a store few.
_BLOCKS_PER_CALL = 16
_MOST_CHUNKS = 1000


def chunk_size(program: Any, size: int, result_bytes: int, wanted: int | None) -> int:
    """The chunk for `size` members, each of which runs `program` and returns `result_bytes`."""
    share = math.ceil(size / jax.process_count())
    member_bytes = result_bytes + sum(array.dtype.itemsize for array in program.in_avals)
    if not placement.on_cpu():
        member_bytes += _LIVE_ARRAYS * placement.widest_bytes(program)
    default = _default_chunk(program, share, member_bytes)
    chunk = default if wanted is None else min(wanted, share)
    # The default suits the device, whose memory may be far above the limit, so whatever is smaller suits it too.
    if chunk > default:
        limit_bytes(chunk * member_bytes, f"A chunk of {chunk:,} members", "Pass a smaller `chunk` or none")
    return chunk


def _default_chunk(program: Any, share: int, member_bytes: int) -> int:
    devices = len(placement.local_devices())
    device_share = math.ceil(share / devices)
    most = _device_bytes() // member_bytes
    if placement.on_cpu():
        most = min(most, max(_BLOCKS_PER_CALL * placement.block_size(program), device_share // _MOST_CHUNKS))
    return min(share, devices * even_share(device_share, max(1, most)))


def _device_bytes() -> int:
    devices = placement.local_devices()
    if placement.on_cpu():
        return _CPU_CHUNK_BYTES // len(devices)
    return (devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES) // 4
