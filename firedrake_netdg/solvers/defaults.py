"""Which preset a problem gets when the user names none."""

from ..mesh.base import BaseMesh

#: Below this many unknowns, MUMPS is about as fast as any other solver, and more exact.
FEW_UNKNOWNS = 10_000
#: Up to this many unknowns, the factors that all steps share are worth their memory.
MOST_FACTORED = 1_000_000


def _factoring_solver(mesh: BaseMesh, unknowns: int, few: int = FEW_UNKNOWNS) -> str:
    """The faster direct solver: PETSc's own where the factors hardly fill in, and else MUMPS."""
    network = mesh.given
    if network.dimension > 1 or mesh.comm.size > 1 or unknowns < few:
        return "direct"
    topology = network.topology
    excess = len(network.cells) - len(topology.facets)
    if excess + topology.components.max() + 1 == 0:
        return "forest"
    return "tree" if max(excess, 0) ** 2 < unknowns else "direct"


def diffusion_solver(mesh: BaseMesh, unknowns: int, most_factored: int = FEW_UNKNOWNS) -> str:
    """Direct where its factors stay sparse: in small problems, and in networks with few cycles."""
    direct = _factoring_solver(mesh, unknowns)
    return direct if direct != "direct" or unknowns < most_factored else "two-level"


def general_solver(mesh: BaseMesh, unknowns: int, has_splits: bool, lowest_degree: int) -> str:
    """For steady problems that may hold advection. Only a bulk's factors fill in."""
    if mesh.whole.topological_dimension < mesh.whole.geometric_dimension or unknowns < FEW_UNKNOWNS:
        return _factoring_solver(mesh, unknowns)
    return "blocks" if has_splits else "two-level" if lowest_degree else "hypre"


def stepping_solver(mesh: BaseMesh, unknowns: int, only_diffuses: bool, is_linear: bool) -> str:
    """Linear steps share the factors, which so pay up to a far larger size, but not in 3D."""
    if mesh.given.dimension == 3 and unknowns > 3 * FEW_UNKNOWNS:
        return "two-level" if only_diffuses else "ilu"
    # On a tree, each solve with MUMPS's factors takes over ten times as long as with PETSc's.
    direct = _factoring_solver(mesh, unknowns, FEW_UNKNOWNS // 10)
    if only_diffuses and direct == "direct":
        return diffusion_solver(mesh, unknowns, MOST_FACTORED if is_linear else FEW_UNKNOWNS)
    return direct
