"""Oxygen leaves a vessel tree, and the tissue takes it up by Michaelis and Menten's law.

Units are SI, and oxygen is measured by its partial pressure in mmHg.
"""

import firedrake as fd
from common import OUTPUT

import firedrake_netdg as nd

DIFFUSIVITY, DEMAND, HALF_DEMAND_AT = 2e-9, 1.5, 5.0
#: Haemoglobin lets blood hold far more oxygen than tissue does. Here the ratio is a constant.
CAPACITY = 30


def main(cells=24):
    tree = nd.vessel_tree(generations=6, radius=12e-6, dimension=3)
    vessels = nd.NetworkMesh(tree, h=tree.size / 50)
    tissue = nd.BulkMesh(nd.Bulk.around(tree, h=tree.size / cells, margin=50e-6))
    flow = nd.BloodFlow(
        vessels, [nd.Dirichlet(4000, "inlet"), nd.Dirichlet(3000, "outlets")]
    ).solve()
    blood = nd.Transport(flow, bcs=[nd.Dirichlet(90, "inlet")], initial=90)

    space = fd.FunctionSpace(tissue.whole, "CG", 1)
    p, v = fd.Function(space, name="oxygen (mmHg)").assign(30), fd.TestFunction(space)
    uptake = DEMAND * p / (HALF_DEMAND_AT + abs(p))
    in_tissue = (DIFFUSIVITY * fd.inner(fd.grad(p), fd.grad(v)) + uptake * v) * fd.dx(degree=2)
    in_blood = fd.Constant(CAPACITY) * blood.residual(fd.TestFunction(blood.c.function_space()))

    oxygen = nd.Coupled(
        fd.NonlinearVariationalProblem(in_tissue, p),
        fd.NonlinearVariationalProblem(in_blood, blood.c),
        exchange=1e-3,
        near_field=DIFFUSIVITY,
    ).solve()
    consumed = fd.assemble(uptake * fd.dx(degree=2))
    fd.PETSc.Sys.Print(f"{oxygen.iterations} Newton steps")
    fd.PETSc.Sys.Print(f"delivered {oxygen.exchange:.6g}, consumed {consumed:.6g} mmHg m³/s")
    oxygen.plot(label="oxygen (mmHg)", cmap="magma", save=OUTPUT / "oxygen.png")
    return oxygen.exchange, consumed


if __name__ == "__main__":
    main()
