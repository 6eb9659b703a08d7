"""Meshes of rock as other programs write them: sections, split nodes, and cells of any shape."""

import json
from itertools import product

import meshio
import numpy as np
import pytest
from comparisons import approx
from paths import SAMPLES
from scipy.spatial.transform import Rotation

import firedrake_netdg as nd
from firedrake_netdg.cli import main
from firedrake_netdg.network.geometry import measures
from firedrake_netdg.network.selection import select

CASES = SAMPLES / "cases"
CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def written(path, points, cells, **data):
    meshio.write(path, meshio.Mesh(np.array(points, dtype=float), cells, **data))
    return path


def on(rock, where):
    """The points of a place, in the file's axes."""
    return rock.point_data["file_coordinates"][rock.topology.facets[select(rock, where)]]


@pytest.mark.parametrize(
    "name, length",
    [("section_xz.msh", 0.5), ("parametric22.msh", 0.5), ("split.vtu", 1), ("unshared.vtu", 1)],
)
def test_a_square_with_a_fracture(name, length):
    rock = nd.read_bulk(CASES / name)
    assert (rock.measures.sum(), rock.network.measures.sum()) == approx((1, length))
    assert measures(rock.points[rock.tags["fractures"]]).sum() == approx(2 * length)
    assert measures(rock.points[rock.topology.facets[rock.topology.boundary]]).sum() == approx(4)


@pytest.mark.parametrize(
    "angles, sides",
    [((0, 0, 0), "xz"), ((0, 0, 90), "yz"), ((30, 0, 0), "xyz"), ((0, 0, 20), "xyz")],
)
def test_a_sections_sides_keep_the_files_axes(angles, sides, tmp_path):
    square = np.array([(0, 0, 0), (2, 0, 0), (2, 0, 1), (0, 0, 1), (1, 0, 0), (1, 0, 1)])
    points = Rotation.from_euler("xyz", angles, degrees=True).apply(square) + (5e5, 6e6, -300)
    cells = [("quad", [[0, 4, 5, 3], [4, 1, 2, 5]]), ("line", [[4, 5]])]
    rock = nd.read_bulk(written(tmp_path / "a.vtu", points, cells))
    assert (rock.measures.sum(), rock.network.measures.sum()) == approx((2, 1))
    for (k, axis), end in product(enumerate("xyz"), ("min", "max")):
        for where in (axis + end, nd.Side(axis + end)):
            if axis in sides:
                assert on(rock, where)[..., k] == approx(getattr(points[:, k], end)(), rel=1e-12)
            else:
                with pytest.raises(nd.NetworkError, match="keep the names of its file's axes"):
                    select(rock, where)
    for where in ("zmax", nd.Side("zmax")):
        assert on(rock.network.refine(), where).ravel() == approx(points[5], rel=1e-12)


def test_faces_between_layers_are_no_fractures():
    assert nd.read_bulk(CASES / "layers_saveall.msh").network is None
    asked = nd.read_bulk(CASES / "layers_saveall.msh", dimension=2)
    assert asked.network.measures.sum() == approx(1)


def test_a_slit_stays_open(tmp_path):
    split = meshio.read(CASES / "split.vtu")
    with pytest.warns(nd.NetworkWarning, match=r"split at node \d \(0.5, 0, 0\)"):
        rock = nd.read_bulk(written(tmp_path / "a.vtu", split.points, split.cells[:1]))
    assert rock.topology.components.max() == 1


def test_data_that_jumps_between_copies_goes_to_the_cells(tmp_path):
    mesh = meshio.read(CASES / "unshared.vtu")
    data = {"aperture": np.r_[np.zeros(12), 0.01, 0.03], "height": mesh.points[:, 1]}
    rock = nd.read_bulk(written(tmp_path / "a.vtu", mesh.points, mesh.cells, point_data=data))
    assert rock.network.cell_data["aperture"] == approx(0.02)
    assert rock.point_data["height"].tolist() == rock.points[:, 1].tolist()


def test_the_names_of_a_networks_nodes_are_explained():
    rock = nd.read_bulk(CASES / "parametric22.msh")
    assert rock.network.node_labels[:2].tolist() == [4, 5]
    assert "network.points[i] is the node network.node_labels[i]" in " ".join(rock.reading)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("suffix", [".vtu", ".msh"])
def test_hexahedra_wedges_and_pyramids_conform(seed, suffix, tmp_path):
    """A row of three cubes, each of one kind, with nodes in any order and a fracture at x = 1."""
    points = np.array([*product(range(4), (0, 1), (0, 1)), (2.5, 0.5, 0.5)])
    a, b, c = (np.array(CUBE) @ (4, 2, 1) + 4 * k for k in range(3))
    faces = [[0, 1, 2, 3], [7, 6, 5, 4], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]
    blocks = {
        "hexahedron": [a],
        "wedge": b[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]],
        "pyramid": np.insert(c[faces], 4, 16, axis=1),
        "quad": [a[faces[3]], a[faces[5]]],
    }
    number = np.random.default_rng(seed).permutation(len(points))
    points, cells = points[number.argsort()], [(k, number[np.array(v)]) for k, v in blocks.items()]
    groups = [[1], [2, 2], [3] * 6, [4, 5]]
    data = {"gmsh:physical": groups, "gmsh:geometrical": groups}
    mesh = meshio.Mesh(points, cells, {"x": points[:, 0]}, data)
    meshio.write(tmp_path / f"a{suffix}", mesh, "gmsh22" if suffix == ".msh" else None)
    rock = nd.read_bulk(tmp_path / f"a{suffix}")
    kind = rock.cell_data["physical" if suffix == ".msh" else "gmsh:physical"]
    assert np.bincount(kind, rock.measures)[1:] == approx([1, 1, 1])
    assert (kind == np.ceil(rock.centres[:, 0])).all()
    assert measures(rock.points[rock.topology.facets[rock.topology.boundary]]).sum() == approx(14)
    assert rock.network.measures.sum() == approx(1) and rock.network.points[:, 0] == approx(1)
    assert rock.point_data["x"] == approx(rock.points[:, 0])
    if suffix == ".msh":
        assert measures(rock.points[rock.tags[5]]).sum() == approx(1)


def test_cells_of_awkward_shapes(tmp_path):
    def read(points, corners=range(8), kind=12):
        text = " ".join(map(str, np.ravel(points)))
        (tmp_path / "a.vtk").write_text(
            f"# vtk DataFile Version 3.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 8 double\n"
            f"{text}\nCELLS 1 9\n8 {' '.join(map(str, corners))}\nCELL_TYPES 1\n{kind}\n"
        )
        return nd.read_bulk(tmp_path / "a.vtk")

    assert read(CUBE, [0, 1, 3, 2, 4, 5, 7, 6], kind=11).measures.sum() == approx(1)
    assert read(CUBE, [0, 1, 2, 3, 0, 5, 6, 3]).measures.sum() == approx(0.5)  # a pinch-out
    x = [-0.1, 1.3, 0.6, 0.3, 0.0, 1.2, 0.9, 0.3]
    y = [0.3, 0.3, 1.0, 0.7, 0.3, 0.3, 1.4, 0.6]
    z = [-0.4, -0.1, 0.2, 0.2, 1.2, 1.2, 1.1, 0.7]
    warped = np.column_stack([x, y, z])
    rock = read(warped)
    assert len(rock.cells) == 12  # round a point at its centre, as a cone from node 0 folds
    faces = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3]]
    outward = warped[np.array(faces)[:, [[0, 1, 2], [0, 2, 3]]]]
    assert rock.measures.sum() == approx(np.linalg.det(outward).sum() / 6)  # by Gauss's theorem
    with pytest.raises(nd.NetworkError, match="tangled"):
        read(CUBE, [0, 1, 3, 2, 4, 5, 6, 7])


def test_a_section_comes_back_from_a_checkpoint(tmp_path):
    rock = nd.read_bulk(CASES / "section_xz.msh", aperture=0.01)
    bcs = [nd.Dirichlet(1, "zmin"), nd.Dirichlet(0, "zmax")]
    flow = nd.Coupled.from_permeability(rock, 1, bcs, layout="whole").solve()
    for suffix in (".h5", ".pvd", ".csv"):
        flow.write(tmp_path / f"a{suffix}")
    assert on(nd.load(tmp_path / "a.h5").bulk.mesh.bulk, nd.Side("zmax"))[..., 2] == approx(1)


@pytest.mark.filterwarnings("always:.*fractures that nearly meet")
def test_flows_from_the_command_line(capsys):
    def solve(name, options, axis="x", drop=1):
        sides = f"--dirichlet {axis}min={drop} --dirichlet {axis}max=0 --json"
        assert main(["solve", str(CASES / name), *f"{options} {sides}".split()]) == 0
        out, err = capsys.readouterr()
        return json.loads(out)["fluxes"][f"{axis}max"], err

    unit_rock = "--rock 1 --aperture 0.01 --kappa 1"
    assert solve("unshared.vtu", unit_rock)[0] == approx(0.990099)
    assert solve("section_xz.msh", unit_rock, "z")[0] == approx(
        solve("parametric22.msh", unit_rock, "y")[0]
    )
    options = "--box 0 0 100 40 --h 30 --rock 1e-15 --viscosity 1e-3 --unit m"
    flow = (2e-4**3 / 12 + 40e-15) / 1e-3 * 1e5 / 100
    assert solve("aperture_in_mm.csv", options, drop=1e5)[0] == approx(flow)
    assert "nearly meet" in solve("near_miss.csv", "--box 0 0 100 100 --h 30 --rock 1e-12")[1]
