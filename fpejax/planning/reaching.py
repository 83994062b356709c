"""A draft that runs on past its own ends, to points far out in a tail at which the density is wanted."""

from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.types import Flags, Pair, Scalar
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.planning.placing import Scale, equidistributed

_MOST_ADDED = 1.0  # cells beyond each end, for each one within. That reaches where p underflows
_MARGIN = 1 / 16  # of the cells, beyond the furthest point: some twenty e-folds of p, where the end is not felt


@light_stage
def reaching(
    mesh: Mesh, scale: Scale, limits: Pair, reached: Flags, points: Float[Array, " points"]
) -> tuple[Mesh, Flags, Scalar]:
    """A mesh of as many cells that holds the points, which `limits` it meets, and how many margins it has gained.

    Beyond each end the cells go on with the length in ξ of the last ones, and then all are widened alike.
    """
    margin = max(round(_MARGIN * mesh.cells), 1)
    lengths = xp.stack([mesh.lengths[:margin].mean(), mesh.lengths[-margin:].mean()])
    wide = scale.everywhere(*limits)
    along = xp.append(0.0, xp.cumsum(wide.lengths))

    def xi(x: Float[Array, " points"]) -> Float[Array, " points"]:
        return xp.interp(x, wide.nodes, along)

    ends = xi(mesh.nodes[ENDS])
    beyond = INWARD[:, None] * (ends[:, None] - xi(points)) / lengths[:, None] + margin  # in cells
    # A point that is missing, or out of reach even so, is no reason to thin the grid.
    counts = (points >= limits[0]) & (points <= limits[1]) & (beyond <= _MOST_ADDED * mesh.cells) & ~reached[:, None]
    added = xp.max(xp.where(counts, beyond, 0.0), axis=1, initial=0.0)
    wanted = ends - INWARD * added * lengths
    meets = (added > 0) & (INWARD * (wanted - along[ENDS]) <= 0)
    outer = xp.where(meets, limits, xp.where(added > 0, xp.interp(wanted, along, wide.nodes), mesh.nodes[ENDS]))

    joined = scale.mesh(xp.concatenate([outer[:1], mesh.nodes, outer[1:]]), reached | meets, sampled=False)
    outside = joined.lengths[ENDS] / lengths
    need = xp.concatenate([outside[:1], xp.ones(mesh.cells), outside[1:]])
    nodes = xp.where(added.max() > 0, equidistributed(joined, need, mesh.cells), mesh.nodes)
    return scale.mesh(nodes, reached | meets), reached | meets, added.max() / margin
