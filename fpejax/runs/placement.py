"""How to lay a batch out on the devices, judged from the footprint of one member."""

import jax

from fpejax._jax.footprints import Footprint

_GRID_ELEMENTS = 64  # a loop over this many fills the vector units alone, and a batch of them leaves the cache
_LANES = 8  # members of a planned run: they fill the widest vectors, and more would leave the cache
_CACHE_BYTES = 2**18  # for one array of a block, so that several of them stay in a core's own cache
_MAX_BLOCK = 512  # members: an array of one float64 for each is then 4 kB, so dozens stay in the nearest cache
_BLOCK_SHARE = 1 / 2  # of a card's free memory. The rest is for the error of the estimate, and for fragmentation
_UNREPORTED_BYTES = 2**32  # taken to be free on a card whose allocator keeps no count


def local_devices() -> list[jax.Device]:
    """The device that `jax.default_device` names, or else all of this process's that are of the default kind."""
    default = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=default) if isinstance(default, str | None) else [default]


def is_narrowed() -> bool:
    """Whether `jax.default_device` says where to work."""
    return jax.config.values["jax_default_device"] is not None


def on_cpu() -> bool:
    """Whether the work runs on a CPU, where the cache decides the layout."""
    return local_devices()[0].platform == "cpu"


def free_bytes() -> int | None:
    """What JAX may still take on the fullest card, or None if its allocator keeps no count."""
    counts = [device.memory_stats() or {} for device in local_devices()]
    free = [count["bytes_limit"] - count["bytes_in_use"] for count in counts if count.get("bytes_limit")]
    return min(free, default=None)


def fills_lanes(member: Footprint) -> bool:
    """Whether members that keep in step through sweeps along a grid should share a core's vector lanes."""
    return min(member.carried_elements, member.recurrence) >= _GRID_ELEMENTS and not member.searches


def cpu_block(member: Footprint) -> int:
    """How many members a CPU core should take at once through `vmap`."""
    if fills_lanes(member):
        return _LANES
    if member.carried_elements >= _GRID_ELEMENTS:
        return 1
    return max(1, min(_MAX_BLOCK, _CACHE_BYTES // member.widest_bytes))


def members_that_fit(member: Footprint, beside: int = 0) -> int:
    """How many members a card can run at once, with `beside` more bytes in use. It may be none."""
    free = free_bytes()
    room = (_UNREPORTED_BYTES if free is None else free) - beside
    return max(0, int(_BLOCK_SHARE * room) // member.peak_bytes)


def card_block(member: Footprint, share: int, cure: str) -> int:
    """How many of its `share` of members a card should take at once. If they cannot fit, the error names the `cure`."""
    if share <= members_that_fit(member):
        return share
    stored = 2 * share * (member.input_bytes + member.result_bytes)  # padding them to whole blocks makes a copy
    free = free_bytes()
    if free is not None and member.peak_bytes > free:
        _refuse("One member", member.peak_bytes, free, "Make f smaller, with fewer cells, paths or output times")
    if free is not None and share > 1 and stored + member.peak_bytes > free:
        _refuse(f"{share:,} members", stored + member.peak_bytes, free, cure)
    # A power of two, so that a small change in the free memory compiles nothing.
    return min(share, 2 ** (max(1, members_that_fit(member, stored)).bit_length() - 1))


def _refuse(what: str, needed: int, free: int, cure: str) -> None:
    raise ValueError(
        f"{what} would take about {needed / 1e9:.3g} GB on the card, where {free / 1e9:.3g} GB are free. {cure}. "
        "To make room, delete arrays that are on the card, or raise XLA_PYTHON_CLIENT_MEM_FRACTION."
    )
