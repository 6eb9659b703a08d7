"""Water and a tracer in sandstone with open joints, and a sealed fault that cuts them. In SI."""

import firedrake as fd
from common import OUTPUT

import firedrake_netdg as nd

JOINTS = [
    [(5, 20), (70, 35)],
    [(20, 50), (95, 40)],
    [(30, 5), (40, 55)],
    [(60, 10), (98, 22)],
    [(75, 15), (85, 55)],
]
FAULT = [(58, 0), (48, 50)]


def main(h=1.5):
    data = {"aperture": [1e-3] * len(JOINTS) + [0.5], "k": [1e-3**2 / 12] * len(JOINTS) + [1e-16]}
    rock = nd.Bulk.from_segments([*JOINTS, FAULT], h, box=[(0, 0), (100, 60)], data=data)
    bcs = [nd.Dirichlet(2e5, "xmin"), nd.Dirichlet(1e5, "xmax")]
    model = nd.Coupled.from_permeability(
        rock, 1e-13, bcs, fracture_permeability="k", viscosity=1e-3
    )
    flow = model.solve()
    flow.plot(label="pressure (Pa)", save=OUTPUT / "fractured_rock.png")

    in_rock = nd.Transport(flow.bulk, 0, storage=0.15, bcs=[nd.Dirichlet(1, "xmin")])
    tracer = nd.Coupled(in_rock, nd.Transport(flow.network, 0), exchange=0)
    curve = tracer.run(until=1e8, accuracy=0.05)
    fd.PETSc.Sys.Print(f"{flow.flux('xmax'):.4g} m²/s, with {curve.concentrations[-1]:.0%} tracer")
    tracer.plot(label="tracer", save=OUTPUT / "fractured_rock_tracer.png")
    return flow, tracer


if __name__ == "__main__":
    main()
