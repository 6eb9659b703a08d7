"""Files that once went wrong, each with its right value, and others of their kinds."""

import shutil

import meshio
import numpy as np
import pytest
from comparisons import approx
from paths import SAMPLES

import firedrake_netdg as nd

CASES = SAMPLES / "cases"


@pytest.fixture
def read_text(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return nd.read(tmp_path / name, **options)

    return read


def edges(network):
    return network.node_labels[network.cells].tolist()


@pytest.mark.parametrize(
    "name, cells, size",
    [
        ("gmsh22_two_groups.msh", 2, 2),
        ("gmsh_sparse_tag.msh", 1, 1),
        ("gmsh41_saveall.msh", 3, 1 + 2 * 2**0.5),
        ("tet_and_fracture.msh", 1, 0.5),
        ("ellipses9.csv", None, 45.922012),
        ("curved_two_point.am", 1, 20),
        ("units_nodes.csv", 1, 1.2),
        ("graphml_default_for_all.graphml", 2, 7),
        ("graphml_two_graphs.graphml", 2, 2),
        ("graphml_yed.graphml", 1, 100),
        ("tee_hang.csv", None, 13354.107),
        ("zero_based.fab", None, 2),
        ("integer_polygons.dat", None, 2),
        ("polyline_points.csv", None, 16),
        ("polyline_rows.txt", None, 16),
        ("traces_id_aperture.csv", None, 14),
        ("traces_z.csv", None, 3),
        ("polygons_header.csv", None, 1),
        ("noid_nodes.csv", 1, 10),
        ("segments3d.csv", 3, 20),
        ("lineset.am", 2, 3),
    ],
)
def test_cells_and_size(name, cells, size):
    network = nd.read(CASES / name)
    assert len(network.cells) == (cells or len(network.cells))
    assert network.measures.sum() == approx(size)
    assert len(network.check().components) == 1 + ("two_graphs" in name)


@pytest.mark.parametrize(
    "name, radii",
    [
        ("cases/gmsh41_elementdata.msh", [0.1, 0.3, 0.2]),
        ("cases/soma_not_root.swc", [1, 1, 1]),
        ("cases/radius_missing.swc", [np.nan, np.nan]),
        ("cases/row_comments.dgf", [0.2, 0.1]),
        ("cases/colon.dgf", [0.2, 0.1]),
        ("cases/names_in_header.dgf", [0.2, 0.1]),
        ("cases/units_edges.csv", [0.005]),
        ("root.rsml", [0.125, 0.0625, 0.1, 0.05]),
        ("openpnm.csv", [0.125, 0.25]),
        ("pack_link2.dat", [1e-4, 5e-5, 1.5e-4]),
        ("skeleton.am", [0.375, 0.1875]),
        ("cell.asc", [1, 0.75, 0.375, 0.375]),
    ],
)
def test_radii(name, radii):
    network = nd.read(SAMPLES / name)
    assert network.cell_data["radius"] == approx(radii, nan_ok=True)
    assert any(note.startswith("radius from") for note in network.reading)


@pytest.mark.parametrize(
    "name, message, size",
    [
        ("rock_and_fracture.msh", "left out 1 line.*dimension=1", 1),
        ("traces_aperture_last.csv", "ambiguous.*columns=", 14),
        ("spare_boundary.dat", "left out the rows after the 2 boundary nodes.*node 3", 10),
        ("secomb_direction_only.dat", "only the flow's direction, so it is no condition", 100),
        ("detached_soma.swc", "soma .sample 1. has no segment", 6),
    ],
)
def test_doubts_are_said(name, message, size):
    with pytest.warns(nd.NetworkWarning, match=message):
        network = nd.read(CASES / name)
    assert network.measures.sum() == approx(size)
    assert not any(isinstance(bc, nd.Inflow) and bc.where == [3] for bc in network.bcs)


def test_gmsh_keeps_order_tags_and_all_groups():
    assert nd.read(CASES / "gmsh41_elementdata.msh").cells.tolist() == [[0, 1], [2, 3], [1, 2]]
    network = nd.read(CASES / "gmsh41_nodedata.msh")
    assert network.point_data["xcoord"] == approx(network.points[:, 0])
    for name in ("gmsh22_two_groups.msh", "gmsh41_two_groups.msh"):
        assert nd.read(CASES / name).cell_data["artery"].tolist() == [True, False]
        assert len(nd.read(CASES / name, group="artery").cells) == 1
    tags = nd.read(CASES / "gmsh41_facet_groups.msh").tags
    assert [len(tags[name]) for name in (12, 13, "ends", "probe")] == [2, 3, 3, 1]


@pytest.mark.parametrize("version, binary", [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_a_fractured_block_as_gmsh_writes_it(version, binary, tmp_path):
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ, path = gmsh.model.occ, tmp_path / "a.msh"
    parts = occ.fragment(
        [(3, occ.addBox(0, 0, 0, 2, 1, 1))], [(2, occ.addRectangle(0, 0, 0.5, 1, 1))]
    )
    occ.synchronize()
    crack = [tag for _, tag in parts[1][1]]
    gmsh.model.addPhysicalGroup(3, [1], 1, "rock")
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)], 2, "surfaces")
    gmsh.model.addPhysicalGroup(2, crack, 3, "crack")
    gmsh.model.mesh.generate(3)
    options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": version > 4}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    gmsh.finalize()
    network = nd.read(path)
    assert network.measures.sum() == approx(1) and network.cell_data["crack"].all()
    assert network.box.tolist() == [[0, 0, 0], [2, 1, 1]]
    assert nd.read(path, group="surfaces").measures.sum() == approx(11)
    with pytest.raises(nd.NetworkError, match="no group 'rock'.*groups surfaces, crack"):
        nd.read(path, group="rock")


def test_one_dimension_of_a_mixed_mesh():
    path = CASES / "rock_and_fracture.msh"
    for options, size in [
        ({"dimension": 1}, 2**0.5),
        ({"dimension": 2}, 1),
        ({"group": 1}, 2**0.5),
    ]:
        assert nd.read(path, **options).measures.sum() == approx(size)


def test_quadrilaterals_and_polygons(tmp_path):
    """An arrowhead, whose fan from the first corner would fold, beside a square."""
    points = [(0, 0, 0), (2, 1, 0), (4, 0, 0), (2, 3, 0), (0, 3, 1), (-2, 0, 1)]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [("quad", [(0, 1, 2, 3), (0, 3, 4, 5)])]))
    network = nd.read(tmp_path / "a.vtu")
    assert network.measures[network.cell_labels == 0].sum() == approx(4)
    cross = [(0, 0, 1), (2, 0, 1), (2, 1, 1), (0, 1, 1), (1, 0, 0), (1, 1, 0), (1, 1, 2), (1, 0, 2)]
    faces = [("polygon", np.arange(8).reshape(2, 4))]
    meshio.write(tmp_path / "b.vtu", meshio.Mesh(cross, faces, cell_data={"aperture": [[1.0, 2]]}))
    network = nd.read(tmp_path / "b.vtu", h=0.5)
    assert network.check().junctions == 1
    assert network.measures @ network.cell_data["aperture"] == approx(6)


def test_graphml_keeps_its_edges_as_they_are():
    network = nd.read(CASES / "graphml_edge_order.graphml")
    assert edges(network) == [["c", "b"], ["a", "b"]]
    assert network.cell_data["flow"].tolist() == [-1, 1]


def test_dgf_boundary_segments_may_be_chains():
    assert nd.read(CASES / "dgf_segment_polyline.dgf").tags[2].tolist() == [[0, 1], [1, 2]]


def test_codes_stay_text():
    network = nd.read(CASES / "codes_nodes.csv")
    assert network.node_labels.tolist() == ["1.1", "1.10", "007"]
    assert [network.cell_data[name].tolist() for name in ("tag", "code")] == [
        ["1D2", "3E4"],
        ["007", "010"],
    ]


def test_units(read_text, tmp_path):
    assert nd.read(CASES / "units_nodes.csv").refine().units == {"length": "mm"}
    (tmp_path / "a_nodes.csv").write_text("id,x,y\n1,0,0\n2,0.001,0\n")
    network = read_text("a_edges.csv", "from,to,length_mm,diam (micron)\n1,2,1.5,8\n")
    assert (network.measures[0], network.cell_data["radius"][0]) == approx((1.5e-3, 4e-6))
    for column, message in [("radius", "radii"), ("length", "lengths")]:
        with pytest.warns(nd.NetworkWarning, match=f"{message} that cannot fit the coordinates"):
            read_text("a_edges.csv", f"from,to,{column}\n1,2,5\n")
    traces = read_text("a.csv", "x0 [m],y0 [m],x1 [m],y1 [cm],aperture [mm]\n0,0,3,400,2\n")
    assert (traces.measures.sum(), traces.cell_data["aperture"][0]) == approx((5, 0.002))


def test_inflows_are_balanced_only_within_their_rounding(read_text):
    text = (CASES / "secomb_units.dat").read_text().replace("1 2 1 ", "1 2 1.001 ")
    network = read_text("a.dat", text.replace("3 0 10", "3 2 -1"))
    assert network.bcs[0].value == approx([1.0005, -1.0005]) and network.repairs
    assert read_text("a.dat", text.replace("3 0 10", "3 2 -0.998")).bcs[0].value[0] == 1.001


def test_columns_can_be_named(read_text, tmp_path):
    shutil.copy(CASES / "bloom_edge_data.csv", tmp_path)
    with pytest.raises(nd.NetworkError, match="that of the nodes.*was not found"):
        nd.read(tmp_path / "bloom_edge_data.csv")
    network = read_text("bloom_node_data.csv", "x,y,z\n0,0,0\n99,0,0\n99,70,0\n99,0,80\n")
    assert network.measures.tolist() == [100, 80, 90]
    (tmp_path / "e.csv").write_text("up,down,width\n1,2,0.5\n")
    columns = {"source": "up", "target": "down", "diameter": "width", "x": "a", "y": "b"}
    network = read_text("n.csv", "a,b\n0,0\n3,4\n", edges=tmp_path / "e.csv", columns=columns)
    assert edges(network) == [[1, 2]] and network.cell_data["radius"] == [0.25]
    network = read_text("a.csv", "0.5,1,2,4,6\n", columns=["aperture", "x0", "y0", "x1", "y1"])
    assert network.measures @ network.cell_data["aperture"] == approx(2.5)


@pytest.mark.parametrize(
    "name, text, options, message",
    [
        ("a.csv", "0.5,1,2,4,6\n1.5,2,3,9,7\n", {}, "values do not show.*format="),
        ("a.csv", "0,0,0,1,1,1\n2,5,2,3,4,7\n", {}, "segments in space.*format="),
        ("a.csv", "pore_a,pore_c,radius,length\n0,1,2,3\n", {}, "header above.*columns="),
        ("a.csv", "0,0,1,1\n", {"format": "tracks"}, "no format 'tracks'.*traces"),
        ("a.csv", "0,0,1,1\n", {"columns": {"aperture": "b"}}, "no numbers called 'b'"),
        ("a.swc", "1 1 0 0 0 1 -1\n2 3 9 0 0 1 1", {"tolerance": 0.1}, "leave out tolerance"),
        ("a.swc", "1 1 0 0 0 1 -1\n2 3 9 0 0 1 1", {"dimension": 1}, "only a mesh has"),
        ("a.inp", (CASES / "pipes.inp").read_text(), {}, "an EPANET model"),
        ("a.inp", "*Heading\n*Node\n1, 0, 0\n", {}, "an Abaqus model"),
        ("a.xlsx", "PK", {}, "a spreadsheet.*CSV"),
        ("a.vtu", "<VTKFile>" + "<a>" * 200_000, {}, "nested more than 200 deep"),
        ("a.rsml", "<root>" * 200_000, {}, "nested more than 200 deep"),
        ("a.json", "[" * 200_000, {}, "nested too deeply"),
        ("a.asc", "(" * 200_000, {}, "nested more than"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_names_the_cause(name, text, options, message, read_text):
    with pytest.raises(nd.NetworkError, match=message):
        read_text(name, text, **options)


@pytest.mark.parametrize(
    "text, other",
    [
        ("0,1,4,100\n1,2,6,80\n1,3,5,90\n", "table of edges"),
        ("1,0.5,7,2\n2,4,3,8\n3,9,1,1.5\n", "table of points"),
        ("0,0,0,9,4,0,0,5,9\n", "format='ellipses'"),
        ("a,b,c,d\n0,0,1,1\n", "not understood"),
    ],
)
def test_a_second_reading_that_fits_is_named(text, other, read_text):
    with pytest.warns(nd.NetworkWarning, match=other):
        read_text("a.csv", text)
    assert read_text("a.csv", text, format="polygons" if "ellipses" in other else "traces")


@pytest.mark.parametrize(
    "name, old, new",
    [
        ("fork.vtk", "POINTS 4", "POINTS 5"),
        ("fork.am", "VERTEX 3", "VERTEX 4"),
        ("fork.dgf", "20.0\n#", "20.0"),
        ("fork.graphml", "</node>", "</nod>"),
        ("tee.msh", "$EndNodes", ""),
        ("tee.msh", "$Nodes\n5", "$Nodes\n6"),
        ("cross.fab", "12    3", "12    9"),
        ("map.geojson", "[[500000, 6e6],", "[[500000 6e6],"),
    ],
)
def test_cut_short_is_said_only_when_it_is(name, old, new, read_text):
    text = (SAMPLES / name).read_text(encoding="utf-8")
    with pytest.raises(nd.NetworkError) as damaged:
        read_text(name, text.replace(old, new))
    assert "cut short" not in str(damaged.value)
    with pytest.raises(nd.NetworkError, match="cut short"):
        read_text(name, text.rstrip()[:-16])


def test_porepys_ellipses_turn_about_z_and_then_dip_about_the_strike(read_text):
    network = read_text("a.csv", f"1,2,3,4,2,{np.pi / 2},0,{np.pi / 6}\n")
    wider = (np.pi / 8 / np.sin(np.pi / 8)) ** 0.5  # 16 corners that keep the area
    assert (network.box[1] - (1, 2, 3)) / wider == approx([2, 4 * 3**0.5 / 2, 2])
    assert network.points[network.points[:, 2].argmax(), 1] > 2


def test_roots_pores_and_neurons():
    roots = nd.read(SAMPLES / "root.rsml")
    assert roots.cells.tolist() == [[0, 1], [1, 2], [1, 3], [3, 4]]
    assert [roots.tags[name].ravel().tolist() for name in ("collar", "tips")] == [[0], [2, 4]]
    pack = nd.read(SAMPLES / "pack_node1.dat")
    assert pack.measures == approx([5e-4, 2.5e-3, 1e-3])
    assert nd.equivalent_permeability(nd.NetworkMesh(pack), "x", 1) == approx(1 / 2e-6)
    table = nd.read(SAMPLES / "openpnm.csv")
    assert table.cells.tolist() == [[0, 1], [2, 1]] and table.measures.tolist() == [1, 2]
    neuron = nd.read(SAMPLES / "cell.asc")
    assert neuron.measures.tolist() == [2, 4, 5, 5] and len(neuron.tags["tips"]) == 2


def test_an_hdf5_neuron(tmp_path):
    import morphio

    morphio.mut.Morphology(str(SAMPLES / "cell.asc")).write(str(tmp_path / "a.h5"))
    assert nd.read(tmp_path / "a.h5").measures.tolist() == [2, 4, 5, 5]
    with pytest.raises(nd.NetworkError, match="a checkpoint.*load"):
        nd.read(SAMPLES / "format_1.h5")


def test_maps(read_text, tmp_path):
    import shapefile

    with shapefile.Writer(tmp_path / "a.shp") as file:
        file.field("APERTURE", "N", decimal=3)
        file.line([[(0, 0), (3, 4), (6, 0)]]), file.record(0.002)
        file.line([[(0, 2), (6, 2)], [(7, 0), (8, 0)]]), file.record(0.001)
    (tmp_path / "a.prj").write_text('PROJCS["a",GEOGCS["b",UNIT["Degree",1]],UNIT["Meter",1.0]]')
    for network in (nd.read(SAMPLES / "map.geojson"), nd.read(tmp_path / "a.shp")):
        assert network.measures @ network.cell_data["aperture"] == approx(0.027)
        assert network.check().valence[4] == 2
    assert network.units == {"length": "m"}
    (tmp_path / "a.prj").write_text('GEOGCS["b",UNIT["Degree",1]]')
    with pytest.warns(nd.NetworkWarning, match="degrees of longitude") as caught:
        nd.read(tmp_path / "a.shp")
        read_text("a.geojson", '{"type": "LineString", "coordinates": [[5, 60], [5.1, 60.2]]}')
        read_text("a.csv", "id,lon,lat\n1,5,60\n1,5.1,60.2\n")
    assert len(caught) == 3
