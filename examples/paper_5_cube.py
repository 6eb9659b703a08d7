"""The paper's fifth experiment: f = 1 and u = 0 on the 54 inner faces of a cut cube."""

import firedrake as fd
import numpy as np
from common import save, say, side_by_side

import firedrake_netdg as nd

#: The paper's table, by the number of unknowns.
PAPER = {1296: 6.46e-2, 5184: 1.69e-2, 20736: 4.21e-3, 82944: 9.82e-4}


def problem(cells):
    mesh, scheme = nd.NetworkMesh(nd.cube_network(cells)), nd.InteriorPenalty(penalty=20)
    return nd.Diffusion(mesh, source=1, bcs=[nd.Dirichlet(0)], scheme=scheme, layout="whole")


def fourier_series(mesh):
    """By symmetry, each of the six planes solves -Δu = 1 on the unit square."""
    u = fd.Function(fd.FunctionSpace(mesh.whole, "DG", 3))
    x = fd.Function(fd.VectorFunctionSpace(mesh.whole, "DG", 3)).interpolate(mesh.whole.coordinates)
    points = x.dat.data_ro.reshape(-1, 10, 3)
    in_plane = np.ptp(points, axis=1).argsort(axis=1)[:, None, 1:]
    a, b = np.take_along_axis(points, in_plane, axis=2).reshape(-1, 2).T
    u.dat.data[:] = a * (1 - a) / 2
    for k in np.pi * np.arange(1, 100, 2):
        u.dat.data[:] -= 4 / k**3 * np.sin(k * a) * np.cosh(k * (b - 0.5)) / np.cosh(k / 2)
    return u


def main(cells=(2, 4, 8, 16), finest=31):
    reference = problem(finest).solve_continuous()  # 31 gives the paper's 311,364 DG unknowns
    space = fd.FunctionSpace(reference.function_space().mesh(), "DG", 1)
    say("        h  unknowns  vs. Fourier  vs. continuous  in the paper  Riesz iterations")
    rows = []
    for n in cells:
        solution = problem(n).solve("riesz")
        exact, unknowns = fourier_series(solution.mesh), solution.u.function_space().dim()
        difference = fd.Function(space).interpolate(solution.u) - reference
        errors = solution.error(exact) / fd.norm(exact), fd.norm(difference) / fd.norm(reference)
        rows.append((2**0.5 / (3 * n), unknowns, *errors, PAPER[unknowns], solution.iterations))
        say("{:9.2e} {:9} {:12.2e} {:15.2e} {:13.2e} {:17}".format(*rows[-1]))

    figure, picture, graph = side_by_side()
    solution.plot(ax=picture)
    table = np.array(rows)
    graph.loglog(table[:, 0], table[:, 2:5], "o-", label=["Fourier", "continuous", "the paper"])
    graph.set(xlabel="h", ylabel="relative L2 error")
    graph.legend()
    save(figure, "cube.png")
    return table


if __name__ == "__main__":
    main()
