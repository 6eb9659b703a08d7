"""The paper's scheme, written by hand and solved by Firedrake."""

import firedrake as fd
from common import OUTPUT, say

import firedrake_netdg as nd


def by_hand(mesh, eta=20):
    V = fd.FunctionSpace(mesh.whole, "DG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    n, h, valence = fd.FacetNormal(mesh.whole), fd.FacetArea(mesh.whole), mesh.valence("+")
    a = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    a -= nd.flux_average(fd.grad(u), n) * nd.jump(v) / valence * fd.dS
    a -= nd.flux_average(fd.grad(v), n) * nd.jump(u) / valence * fd.dS
    a += eta / h * nd.jump(u) * nd.jump(v) * fd.dS
    a += (eta / h * u * v - fd.dot(fd.grad(u), n) * v - fd.dot(fd.grad(v), n) * u) * fd.ds
    solution = fd.Function(V)
    fd.solve(a == v * fd.dx, solution)
    return solution


def main():
    mesh = nd.NetworkMesh(nd.plane_network(8))
    scheme = nd.InteriorPenalty(penalty=20)
    model = nd.Diffusion(mesh, source=1, bcs=[nd.Dirichlet(0)], scheme=scheme).solve("direct")
    difference = fd.errornorm(model.u, by_hand(mesh)) / model.norm()
    say(f"The form by hand and nd.Diffusion differ by {difference:.1e}")
    model.plot(save=OUTPUT / "own_form.png")
    return difference


if __name__ == "__main__":
    main()
