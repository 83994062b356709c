"""How many members a sweep runs at a time."""

import math

import jax

from fpejax._jax.footprints import Footprint
from fpejax._jax.loops import even_share
from fpejax.numerics.checks import limit_bytes
from fpejax.runs import placement

# A chunk is the step of the progress bar and the most that a kill loses, so a CPU takes far less than would fit.
_CPU_CHUNK_BYTES = 2**26  # of inputs and results, which is small beside the results that a sweep may hold
_BLOCKS_PER_CALL = 16  # enough to hide the cost of a call
_MOST_CHUNKS = 1000  # to keep the files of a store few
_CARD_SHARE = 1 / 2  # of the members that fit, so that a chunk stays one block if the free memory falls meanwhile
_CURE = "Pass a smaller `chunk` or none"


def chunk_size(member: Footprint, size: int, wanted: int | None) -> int:
    """The chunk for `size` members, or an error if it cannot fit."""
    share, devices = math.ceil(size / jax.process_count()), len(placement.local_devices())
    member_bytes = member.input_bytes + member.result_bytes
    device_share = math.ceil(share / devices)
    if placement.on_cpu():
        enough = max(_BLOCKS_PER_CALL * placement.cpu_block(member), device_share // _MOST_CHUNKS)
        most = min(enough, _CPU_CHUNK_BYTES // devices // member_bytes)
    else:
        most = int(_CARD_SHARE * placement.members_that_fit(member))
    default = min(share, devices * even_share(device_share, max(1, most)))
    chunk = default if wanted is None else min(wanted, share)
    # The default suits the device, whose memory may be far above the limit, so whatever is smaller suits it too.
    if chunk > default:
        limit_bytes(chunk * member_bytes, f"A chunk of {chunk:,} members", _CURE)
    if not placement.on_cpu():
        placement.card_block(member, math.ceil(chunk / devices), _CURE)  # it refuses before a store is touched
    return chunk
