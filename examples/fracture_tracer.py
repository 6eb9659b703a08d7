"""A tracer that enters a fracture network with the flow, and its breakthrough curve."""

from common import OUTPUT, save, say, side_by_side
from fracture_flow import random_fractures, solve_flow

import firedrake_netdg as nd

DAY = 86400


def main(h=4.0, accuracy=0.01):
    flow = solve_flow(nd.NetworkMesh(random_fractures(h=h)))
    tracer = nd.Transport(flow, bcs=[nd.Dirichlet(1, "xmin")], bounds=(0, 1))
    figure, picture, graph = side_by_side()
    early = tracer.run(4 * DAY, accuracy=accuracy, output=OUTPUT / "fracture_tracer.pvd", every=20)
    tracer.plot(ax=picture, label="concentration after 4 days")
    late = tracer.run(40 * DAY, accuracy=accuracy)
    for curve in (early, late):
        graph.plot(curve.times / DAY, curve.concentrations, color="C0")
    graph.set(xlabel="days", ylabel="concentration at xmax")
    say(f"Entered {tracer.added:.4f} m³, left {tracer.left:.4f} m³, inside {tracer.mass:.4f} m³")
    save(figure, "fracture_tracer.png")
    return tracer, late


if __name__ == "__main__":
    main()
