import re
import shutil
import unicodedata
import warnings
from contextlib import suppress
from pathlib import Path

import meshio
import numpy as np
import pytest
from comparisons import approx
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import SAMPLES

import firedrake_netdg as nd
from firedrake_netdg.io.formats import parse
from firedrake_netdg.io.source import Source
from firedrake_netdg.meshing import fractures

NETWORKS = [
    "fork.dat",
    "fork.swc",
    "fork.dgf",
    "fork_nodes.csv",
    "fork_edges.csv",
    "fork.graphml",
    "fork.am",
]
FRACTURES = ["cross.csv", "traces.csv", "cross.fab", "polygons.dat"]
NEWER = ["root.rsml", "pack_node1.dat", "pack_link1.dat", "openpnm.csv", "map.geojson", "cell.asc"]
NEWER += ["skeleton.am", "cases/lineset.am", "cases/segments3d.csv", "cases/ellipses9.csv"]
NEWER += ["cases/polyline_points.csv", "cases/polyline_rows.txt", "cases/traces_id_aperture.csv"]
NEWER += ["cases/colon.dgf", "cases/gmsh41_nodedata.msh", "cases/gmsh22_two_groups.msh"]
NEWER += ["cases/polygons_header.csv", "cases/graphml_yed.graphml"]
OTHERS = ["fork.vtk", "tee.msh"]


def tagged(network):
    return {
        name: network.node_labels[facets].ravel().tolist() for name, facets in network.tags.items()
    }


def test_secomb():
    network = nd.read(SAMPLES / "fork.dat")
    assert network.node_labels[network.cells].tolist() == [[10, 20], [20, 30], [30, 20], [20, 45]]
    assert network.cell_labels.tolist() == [1, 2, 3, 7]
    assert network.cell_data["radius"].tolist() == [4.25, 3.125, 2.5, 2.25]
    conditions = [(type(bc), bc.value.tolist(), bc.where) for bc in network.bcs]
    assert conditions == [(nd.Dirichlet, [12.5, 10], [30, 45]), (nd.Inflow, [1.5], [10])]


def test_swc():
    network = nd.read(SAMPLES / "fork.swc")
    assert network.node_labels[network.cells].tolist() == [[2, 3], [1, 2], [2, 8]]
    assert network.cell_data["radius"].tolist() == [1, 1.5, 0.875]
    assert tagged(network) == {"root": [1], "soma": [1], "tips": [3, 8]}


def test_dgf():
    network = nd.read(SAMPLES / "fork.dgf")
    assert network.point_data["pressure"].tolist() == [100.5, 80, 10, 20]
    assert network.cell_data["radius"].tolist() == [0.5, 0.25, 0.125]
    assert tagged(network) == {1: [3], 3: [2], 7: [0]}


@pytest.mark.parametrize("name", ["fork_nodes.csv", "fork_edges.csv"])
def test_tables(name):
    network = nd.read(SAMPLES / name)
    assert network.node_labels.tolist() == ["inlet", "fork", 17, "Süd"]
    assert network.cell_labels.tolist() == list("abcd")
    assert network.measures == approx([1.5, 2.25, 2**0.5, 3.5])
    assert network.cell_data["radius"].tolist() == [0.5, 0.25, 0.125, 0.125]
    assert network.point_data["région"][0] == "artère"


def test_tables_with_unrelated_names(tmp_path):
    shutil.copy(SAMPLES / "fork_nodes.csv", tmp_path / "a.csv")
    with pytest.raises(nd.NetworkError, match="a.csv: this is one of two tables"):
        nd.read(tmp_path / "a.csv")
    assert len(nd.read(tmp_path / "a.csv", edges=SAMPLES / "fork_edges.csv").cells) == 4


def test_graphml():
    network = nd.read(SAMPLES / "fork.graphml")
    assert network.node_labels.tolist() == ["Süd", 5, "n2"]
    assert network.points.tolist() == [[0, 0], [1.5, 0], [2.5, 1.25]]
    assert network.cell_labels.tolist() == ["e0", "e1", "e2"]
    assert network.cell_data["radius"].tolist() == [0.5, 0.25, 0.25]


def test_amira():
    network = nd.read(SAMPLES / "fork.am")
    assert network.cells.tolist() == [[0, 3], [3, 1], [1, 4], [4, 2]]
    assert network.measures.tolist() == [5, 5, 1.5, 1]
    assert network.cell_data["radius"].tolist() == [1.25, 0.75, 0.5, 0.375]


def write_with_vtk(path, binary):
    from vtkmodules import vtkIOLegacy, vtkIOXML
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    source = vtkIOLegacy.vtkPolyDataReader(file_name=str(SAMPLES / "fork.vtk"))
    if path.suffix != ".vtp":
        source = vtkAppendFilter(input_connection=source.GetOutputPort())
    source.Update()
    writers = {".vtp": vtkIOXML.vtkXMLPolyDataWriter, ".vtu": vtkIOXML.vtkXMLUnstructuredGridWriter}
    writer = writers.get(path.suffix, vtkIOLegacy.vtkUnstructuredGridWriter)(file_name=str(path))
    if path.suffix == ".vtk":
        writer.SetFileType(1 + binary)
    else:
        writer.SetDataMode(2 * binary)
        writer.EncodeAppendedDataOff()
    writer.SetInputData(source.GetOutput())
    writer.Write()


@pytest.mark.parametrize("suffix", [".vtk", ".vtu", ".vtp"])
@pytest.mark.parametrize("binary", [False, True])
def test_vtk_polylines(suffix, binary, tmp_path):
    path = tmp_path / f"fork{suffix}"
    write_with_vtk(path, binary)
    network = nd.read(path)
    assert network.cells.tolist() == [[0, 1], [1, 2], [1, 3]]
    assert network.cell_data["branch"].tolist() == [4, 4, 9]
    assert network.cell_data["radius"].tolist() == [0.75, 0.375, 0.3125]
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(nd.NetworkError, match="cut short"):
        nd.read(path)


@pytest.mark.parametrize("version, binary", [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_gmsh_physical_groups(version, binary, tmp_path):
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.open(str(SAMPLES / "tee.msh"))
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(tmp_path / "tee.msh"))
    gmsh.finalize()
    network = nd.read(tmp_path / "tee.msh")
    assert network.measures.tolist() == [0.75, 1.5, 0.375]
    assert network.cell_data["physical"].tolist() == [1, 1, 2]
    assert network.cell_data["wall"].tolist() == [False, False, True]
    for tag in (5, "inlet"):
        assert sorted(network.points[network.tags[tag][0]].tolist()) == [[0, 0, 0], [1, 0, 0]]


@pytest.mark.parametrize("suffix, kind", [(".inp", "avsucd"), (".xdmf", "xdmf"), (".vtu", "vtu")])
def test_other_triangle_meshes(suffix, kind, tmp_path):
    cube, path = nd.cube_network(1), tmp_path / f"cube{suffix}"
    data = {"cell_data": {"aperture": [cube.domains + 0.5]}}
    meshio.write(
        path, meshio.Mesh(cube.points, [("triangle", cube.cells)], **data), file_format=kind
    )
    network = nd.read(path)
    assert network.num_domains == 54 and network.measures.sum() == approx(6)
    assert (network.cell_data["aperture"] == cube.domains + 0.5).all()


@pytest.mark.parametrize(
    "name, sizes",
    [
        ("cross.csv", {0: 1.5, 1: 0.375}),
        ("cross.fab", {11: 1.5, 12: 0.375}),
        ("polygons.dat", {1: 1.5, 2: 0.375}),
        ("traces.csv", {4: 2, 9: 1.25}),
    ],
)
def test_fracture_files(name, sizes):
    network = nd.read(SAMPLES / name, h=0.3)
    fracture = network.cell_data["fracture"]
    assert {k: network.measures[fracture == k].sum() for k in set(fracture)} == approx(sizes)
    assert network.check().junctions == 1
    if name == "cross.fab":
        assert (
            network.cell_data["transmissivity"] == np.where(fracture == 11, 2.5e-7, 1.5e-6)
        ).all()


@pytest.mark.parametrize(
    "text",
    [
        "y1;x1;Aperture;x0;y0\n0,5;3;0,1;-1;0,5\n",
        "-1,0,3,1\n7,-1,0.5,3,0.5\n",
        "# FID,START_X,START_Y,END_X,END_Y\n-1,0,3,1\n7,-1,0.5,3,0.5\n",
    ],
)
def test_traces_by_column_name_or_under_a_box(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    network = nd.read(tmp_path / "a.csv", h=1)
    assert network.measures.sum() == 4 and (network.points[:, 1] == 0.5).all()
    assert network.cell_data["aperture"][0] == 0.1 if ";" in text else network.box[1, 1] == 1


def content(path):
    """All that is read from a file, short of meshing fractures, in a form to compare."""
    found = parse(Source(path))
    if not isinstance(found, nd.Network):
        return repr(found)
    data = [
        sorted({str(values.tolist()) for values in d.values()})
        for d in (found.cell_data, found.point_data)
    ]
    arrays = (found.points, found.cells, found.node_labels, found.cell_labels)
    return repr(([array.tolist() for array in arrays], data, tagged(found), found.bcs))


def edited(name, folder, change):
    """A copy of a sample, with its text passed through `change`."""
    for partner in [*SAMPLES.glob("fork_*.csv"), *SAMPLES.glob("pack_*.dat")]:
        shutil.copy(partner, folder)
    result = change((SAMPLES / name).read_text(encoding="utf-8"))
    path = folder / Path(name).name
    path.write_bytes(result if isinstance(result, bytes) else result.encode())
    return path


ANY_FILE = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "separate accents": lambda text: unicodedata.normalize("NFD", text),
    "no last newline": str.rstrip,
}
SPREADSHEET = {
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "title": lambda text: "Exported network\n\n" + text,
    "tabs": lambda text: re.sub(r"(?<=\S)[ ,]+", "\t", text),
    "semicolons": lambda text: re.sub(r"(?<=\S)[ ,]+", ";", text),
    "decimal commas": lambda text: re.sub(
        r"(?<=\d)\.(?=\d)", ",", re.sub(r"(?<=\S)[ ,]+", ";", text)
    ),
    "header case": lambda text: text.split("\n")[0].upper() + "\n" + text.split("\n", 1)[1],
}


@pytest.mark.parametrize("name", NETWORKS + FRACTURES + OTHERS + NEWER)
def test_files_as_people_save_them(name, tmp_path):
    plain_table = name not in [*OTHERS, *NEWER, "fork.graphml"]
    for label, change in (ANY_FILE | (SPREADSHEET if plain_table else {})).items():
        assert content(edited(name, tmp_path, change)) == content(SAMPLES / name), label


@pytest.mark.parametrize(
    "name, old, new, message",
    [
        ("fork.dat", "7 5 20 45", "7 5 20 46", "line 12: the end is node 46, which is not among"),
        (
            "fork.dat",
            "4 number of nodes",
            f"{10**12} nodes",
            "line 13: 1,000,000,000,000 nodes.*limit",
        ),
        ("fork.dat", "45 0 10.0 0.45 40. *", "", "line 22: the file ends after 2 of 3"),
        ("fork.dat", "4 total", "3 total", "line 12|line 13"),
        ("fork.dat", "30.5", "nan", "line 16: the x coordinate is 'nan'"),
        ("fork.swc", "0.25 2", "0.25 4", "line 5: the parent is node 4"),
        ("fork.swc", " 0.25 2", "", "line 5: the radius is missing"),
        ("fork.swc", "8 3 20", "3 3 20", "line 5: node 3 is listed a second time"),
        ("fork.dgf", "1 3 0.125", "1 4 0.125", "line 14: the corner is node 4"),
        ("fork.dgf", "default 1\n#", "", "line 19: no line with # closes"),
        ("fork.dgf", "1 2 0.25", "1 2", "line 13: expected a cell"),
        ("fork_edges.csv", "fork,17", "fork,18", "line 3: the target is node 18"),
        ("fork_edges.csv", "0.5,2.25", "0,5,2,25", "line 3: there are 7 fields under 5"),
        ("fork_edges.csv", "2.25", '"2,250"', "line 3: '2,250' may be 2.250 or 2250"),
        ("fork_edges.csv", "2.25", "2.25 mm", "line 3: the length is '2.25 mm'"),
        ("fork_edges.csv", "fork,0.25,3.5\n", "fork", "line 5: .*cut short"),
        ("fork_nodes.csv", "2.5,1.0", ",1.0", "line 4: the x is ''"),
        ("fork.graphml", 'e2" source="5"', 'e2" source="6"', "line 12: the edge ends at node 6"),
        ("cross.csv", "\n-1,", "\n#DIV/0!,", "line 2: the value is '#DIV/0!'"),
        ("fork.graphml", "</graphml>", "", "line 15: no element found"),
        ("fork.graphml", '<data key="x">2.5</data>', "", "line 9: node n2 lacks a coordinate"),
        (
            "fork.graphml",
            "<graphml ",
            '<!DOCTYPE a [<!ENTITY b "c">]><graphml ',
            "line 2: XML entities",
        ),
        ("fork.am", "VERTEX 3", f"VERTEX {10**12}", "line 3: .*limit"),
        ("fork.am", "0.5\n0.25", "", "line 43: thickness has 4 entries in place of 6"),
        ("fork.vtk", "POINTS 4", f"POINTS {10**12}", "line 5: .*limit"),
        ("fork.vtk", "2 1 3", "2 1 7", "refers to a point"),
        ("tee.msh", "$Nodes\n5", f"$Nodes\n{10**12}", "line 11: .*limit"),
        ("tee.msh", "$EndElements", "", "line 23: .*cut short"),
        ("tee.msh", "1 2 5\n", "1 2 9\n", "missing node"),
        ("cross.csv", ",1,0.75", ",1", "line 3: a polygon needs"),
        ("traces.csv", "4,0.0", "4,n/a", "line 2: the START_X is 'n/a'"),
        ("traces.csv", ",END_Y", "", "line 2: there are 5 fields under 4"),
        ("cross.csv", "0,0,0,1.5", "0,?,0,1.5", "line 1: the value is '\\?'"),
        ("cross.fab", "END FRACTURE", "", "line 23: END FRACTURE is missing"),
        ("cross.fab", "11    4", "11    3", "line 17: expected the normal"),
        ("polygons.dat", "nPolygons: 2", "nPolygons: 3", "line 3: the file ends after 2 of 3"),
        ("polygons.dat", "0.75}", "0.7", "line 3: expected 3 corners"),
        (
            "traces.csv",
            "FID,START_X,START_Y,END_X,END_Y\n4,0.0,0.5,2.0,0.5\n9,",
            "0,0,2,2\n",
            "line 1: .*box or",
        ),
    ],
)
def test_broken_files_name_the_file_the_line_and_the_cause(name, old, new, message, tmp_path):
    assert old in (SAMPLES / name).read_text(encoding="utf-8")
    with pytest.raises(nd.NetworkError, match=f"{name}.*({message})"):
        nd.read(edited(name, tmp_path, lambda text: text.replace(old, new)))


def test_missing_empty_and_unknown_files(tmp_path):
    (tmp_path / "empty.swc").touch()
    (tmp_path / "a.xyz").write_text("1")
    for name, message in [
        ("none.swc", "No such file"),
        ("empty.swc", "empty"),
        ("a.xyz", r"\.swc"),
    ]:
        with pytest.raises(nd.NetworkError, match=f"{name}: .*{message}"):
            nd.read(tmp_path / name)


def test_an_encoding_can_be_given(tmp_path):
    path = edited(
        "fork.graphml", tmp_path, lambda text: text.replace("Süd", "Łódź").encode("cp1250")
    )
    assert nd.read(path, encoding="cp1250").node_labels[0] == "Łódź"


def test_secombs_closed_segments_are_reported(tmp_path):
    with pytest.warns(nd.NetworkWarning, match="left out 1 segment.*: 3"):
        network = nd.read(
            edited("fork.dat", tmp_path, lambda text: text.replace("3 5 30", "3 1 30"))
        )
    assert network.cell_labels.tolist() == [1, 2, 7]


def stop_before_meshing(*_):
    raise nd.NetworkError("Meshing each example would take minutes.")


WORDS = [
    b"",
    b"\n",
    b" ",
    b",",
    b";",
    b"#",
    b'"',
    b"-1",
    b"0",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"@1",
    b"\xff",
]
splices = st.tuples(
    st.integers(0, 1000), st.integers(0, 40), st.sampled_from(WORDS) | st.binary(max_size=8)
)


@pytest.mark.parametrize("name", NETWORKS + FRACTURES + OTHERS + NEWER)
@settings(max_examples=200)
@given(
    edits=st.lists(splices, min_size=1, max_size=4),
    noise=st.none() | st.binary(),
    use_noise=st.integers(0, 9),
)
def test_any_bytes_give_a_network_or_our_error(
    name, edits, noise, use_noise, tmp_path, monkeypatch
):
    monkeypatch.setattr(fractures, "mesh_planes", stop_before_meshing)
    data = (SAMPLES / name).read_bytes()
    for place, length, word in edits:
        start = place * len(data) // 1000
        data = data[:start] + word + data[start + length :]
    if not (path := tmp_path / Path(name).name).exists():
        edited(name, tmp_path, str)  # with the files that belong to it
    path.unlink()  # overwriting would wait for the disk
    path.write_bytes(noise if noise is not None and not use_noise else data)
    with warnings.catch_warnings(record=True) as caught, suppress(nd.NetworkError):
        warnings.simplefilter("always")
        network = nd.read(path)
        assert np.isfinite(network.points).all() and network.cells.max() < len(network.points)
    # Damage may bring any of our warnings, but none of another library's.
    assert [str(w.message) for w in caught if w.category is not nd.NetworkWarning] == []
