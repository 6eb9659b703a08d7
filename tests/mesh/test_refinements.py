"""A mesh that is refined on the ranks gives what one that was refined beforehand gives."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from references import star_or_sheets

import firedrake_netdg as nd

both_kinds = pytest.mark.parametrize("dimension", [1, 2])


def with_data(dimension):
    network = star_or_sheets(dimension, 3)
    network.cell_data["k"] = 1.0 + np.arange(len(network.cells)) % 3
    network.point_data["f"] = np.sin(network.points @ np.arange(1, 1 + network.points.shape[1]))
    return network


def solve(mesh, layout="whole"):
    bcs = [nd.Dirichlet(1, "tip0"), nd.Inflow(2, "tip1"), nd.Robin(0, "tip2", coefficient=3)]
    return nd.Diffusion(mesh, 1, "k", "f", junction_source=1, bcs=bcs, layout=layout).solve()


def check_refinements(dimension, layout, path):
    """Shared with the parallel tests."""
    network = with_data(dimension)
    mesh = nd.NetworkMesh(network, refinements=2)
    ours, before = solve(mesh, layout), solve(nd.NetworkMesh(network.refine(2)))
    assert mesh.num_cells == len(before.mesh.network.cells)
    assert ours.node_values == approx(before.node_values[: len(network.points)], rel=1e-9)
    assert ours.norm() == approx(before.norm(), rel=1e-9)
    places = ["tip0", "tip1", "tip2"]
    fluxes = [before.flux(place) for place in places] + [before.flux("junctions", domain=1)]

    def measures(mesh):
        one = fd.Constant(1)
        ends = [one * fd.ds(m, domain=mesh.whole) for m in ("everywhere", mesh.markers["tip1"])]
        return [fd.assemble(form) for form in [*ends, one * mesh.dJ, one * fd.dS(mesh.whole)]]

    assert measures(mesh) == approx(measures(before.mesh))
    ours.write(path / "flow.h5")
    for each in (ours, nd.load(path / "flow.h5")):
        found = [each.flux(place) for place in places] + [each.flux("junctions", domain=1)]
        assert found == approx(fluxes, rel=1e-8)
        assert each.node_values == approx(ours.node_values)
        assert each.balance["imbalance"] < 1e-10
    ours.write(path / "flow.pvd")
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path / f"flow/flow_0.{'p' * (mesh.comm.size > 1)}vtu"))
    reader.Update()
    assert reader.GetOutput().GetNumberOfCells() == mesh.num_cells
    assert reader.GetOutput().GetCellData().GetArray("k").GetRange() == (1, 3)


@both_kinds
@pytest.mark.parametrize("layout", ["domains", "whole"])
def test_labels_tags_fields_and_files(dimension, layout, tmp_path):
    check_refinements(dimension, layout, tmp_path)


def test_flows_refer_to_the_networks_own_edges():
    tree = nd.vessel_tree(4)
    bcs = [nd.Dirichlet(1, "inlet"), nd.Dirichlet(0, "outlets")]
    coarse, fine = (nd.Diffusion(nd.NetworkMesh(tree, refinements=k), bcs=bcs) for k in (0, 3))
    assert fine.solve().edge_flows == approx(coarse.solve().edge_flows)


@both_kinds
def test_transport(dimension):
    network, curves = with_data(dimension), []
    for mesh in (nd.NetworkMesh(network, refinements=1), nd.NetworkMesh(network.refine(1))):
        bcs = [nd.Dirichlet(1, "tip0"), nd.Dirichlet(0, "tip1"), nd.Dirichlet(0.2, "tip2")]
        flow = nd.Diffusion(mesh, kappa="k", bcs=bcs, layout="whole").solve()
        transport = nd.Transport(flow, storage=1, diffusion=0.01, bcs=bcs[:1])
        curves.append(transport.run(2, 0.25).concentrations)
    assert curves[0] == approx(curves[1], abs=1e-9) and curves[0][-1] > 0.1


def test_a_predicate_that_ends_within_an_edge_is_refused():
    square = nd.Network([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], [[0, 1, 2], [1, 2, 3]])
    patch = nd.Dirichlet(0, lambda x: (x[1] == 0) & (x[0] < 0.3))
    with pytest.raises(nd.NetworkError, match="refinements"):
        nd.Diffusion(nd.NetworkMesh(square, refinements=3), source=1, bcs=[patch]).solve()


@pytest.mark.parametrize("refinements", [-1, 1.5, 19])
def test_impossible_counts_are_refused(refinements):
    with pytest.raises(nd.NetworkError, match="refinements"):
        nd.NetworkMesh(nd.cube_network(2), refinements=refinements)
