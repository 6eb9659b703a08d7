"""What programs mean by their files: resolutions, units, headers, map systems and limits."""

import json
import shutil

import h5py
import numpy as np
import pytest
from comparisons import approx
from paths import SAMPLES

import firedrake_netdg as nd
from firedrake_netdg.network.selection import select

CASES = SAMPLES / "cases"


def edited(tmp_path, name, *pairs):
    text = (CASES / name).read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (tmp_path / name).write_text(text)
    return tmp_path / name


def warned(match, path, **options):
    with pytest.warns(nd.NetworkWarning, match=match):
        return nd.read(path, **options)


@pytest.mark.parametrize(
    "name, cells, size, radius, unit",
    [
        ("rsml_resolution_dpi.rsml", 2, 2, 0.02, "in"),
        ("rsml_resolution_metres.rsml", 2, 0.05, None, "m"),
        ("rsml_diameter_mm.rsml", 2, 6, 0.06, "cm"),
        ("rsml_empty_root.rsml", 4, 3, 0.0375, "cm"),
        ("pandas_index_axes.csv", None, 20, None, None),
        ("series.xdmf", 2, 1.3660254, None, None),
        ("dolfinx_polyline.xdmf", 3, 3, None, None),
        ("asc_soma_stack.asc", 4, 20, 0.5, "µm"),
        ("openpnm3.vtp", 7, 7e-4, 8.612547e-6, None),
        ("skan.csv", 3, 18.414214, None, None),
        ("vasculature.h5", 3, 12, 2 / 3, "µm"),
    ],
)
def test_sizes(name, cells, size, radius, unit):
    network = nd.read(CASES / name)
    assert network.measures.sum() == approx(size) and cells in (None, len(network.cells))
    assert radius is None or network.cell_data["radius"].mean() == approx(radius)
    assert network.units.get("length") == unit and not network.topology.components.any()


def test_rsml_goes_by_its_software(tmp_path):
    name = "rsml_resolution_dpi.rsml"
    in_cm = "<property-definition><label>diameter</label><unit>cm</unit></property-definition>"
    for software, length, radius in [("archisimple", 2, 0.02), ("CPlantBox", 400, 4 / 2.54)]:
        changes = ("smartroot", software, "</metadata>", f"{in_cm}</metadata>")
        roots = nd.read(edited(tmp_path, name, *changes))
        assert (roots.measures.sum(), roots.cell_data["radius"][0]) == approx((length, radius))
    unknown = warned("'other' means by <resolution>", edited(tmp_path, name, "smartroot", "other"))
    assert unknown.measures.sum() == approx(2) and "at 200 to the in" in " ".join(unknown.reading)
    assert nd.read(edited(tmp_path, name, "inch", "pixel")).measures.sum() == 400
    warned("no positive number", edited(tmp_path, name, ">200<", ">0<"))
    unitless = edited(tmp_path, "rsml_diameter_mm.rsml", "<unit>cm</unit>", "")
    assert not warned("have no unit of length", unitless).units
    assert nd.read(unitless, unit="cm").cell_data["radius"] == approx(0.06)


@pytest.mark.parametrize("header", [",a,b,c,d", "a,b,c,d", '"","a","b","c","d"'])
def test_a_header_with_row_names_is_no_title(header, tmp_path):
    warned(
        "not understood",
        edited(tmp_path, "pandas_index_axes.csv", ",x_src,x_dst,y_src,y_dst", header),
    )
    with pytest.raises(nd.NetworkError, match="names no coordinates"):
        nd.read(CASES / "pandas_index_skan.csv")


@pytest.mark.parametrize(
    "changes",
    [(), ("Path length", "Way"), ("Path length", "Way", " ,Head x", "Row,Head x")],
)
def test_a_header_rules_out_a_guess_that_it_contradicts(changes, tmp_path):
    path = edited(tmp_path, "named_columns.csv", *changes)
    with pytest.raises(nd.NetworkError, match="Head x, Head y, Head z, Tail x.*Chord.*columns="):
        nd.read(path)
    ends = enumerate(["Head", "Tail"])
    network = nd.read(path, columns={f"{x}{k}": f"{end} {x}" for k, end in ends for x in "xyz"})
    assert network.measures == approx([8, 45**0.5])


@pytest.mark.parametrize("options", [{}, {"format": "polygons"}])
def test_a_comment_with_commas_is_no_header(options):
    network = nd.read(CASES / "comment_with_commas.csv", h=0.5, **options)
    assert np.bincount(network.cell_data["fracture"], network.measures) == approx([1, 1])


@pytest.mark.parametrize(
    "text",
    [
        "# Traces, in metres (x0, y0, x1, y1)\n1,1,4,5\n",
        "# The columns are x0 y0 x1 y1\n1 1 4 5\n",
        "# A trace in each row (x0, y0, z0, x1, ...)\n1;1;4;5\n",
        "# 0,0,9,9\n1,1,4,5\n",
        "# x0 x1 y0 y1\n# one more comment\n1 4 1 5\n",
        "#x0;x1;y0;y1\n1;4;1;5\n",
        "x0,x1,y0,y1\n# first, a joint\n1,4,1,5\n",
    ],
)
def test_comments_and_commented_headers(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert nd.read(tmp_path / "a.txt").box == approx(np.array([(1, 1), (4, 5)]))


@pytest.mark.parametrize("name", ["fracman_traces.csv", "fracman_traces.dat"])
def test_fracmans_traces_cross(name):
    network = nd.read(CASES / name)
    lengths = np.bincount(
        np.unique(network.cell_data["fracture"], return_inverse=True)[1], network.measures
    )
    assert lengths**2 == approx([3700, 8200, 5000]) and not network.topology.components.any()
    assert network.cell_data["aperture"] == approx(1e-4)


def test_segments_in_a_tilted_plane_are_traces_only_if_they_cross(tmp_path):
    path, header = tmp_path / "a.csv", "x1,y1,z1,x2,y2,z2\n0,0,0,0,6,8\n"
    path.write_text(header + "-2,3,4,2,3,4.0003\n")
    network = warned("of one plane, so they are traces", path)
    assert network.measures.sum() == approx(14) and network.check().valence[4] == 1
    assert nd.read(path, format="segments").topology.components.tolist() == [0, 1]
    path.write_text(header + "0,6,8,2,3,4\n")
    assert nd.read(path).points.shape == (3, 3)


def test_a_dat_file_need_not_be_secombs(tmp_path):
    network = nd.read(CASES / "dfngen_rectangles.dat", h=1)
    assert np.bincount(network.cell_data["fracture"], network.measures) == approx([0, 4, 4])
    with pytest.raises(nd.NetworkError, match="line 5: expected 4 corners"):
        nd.read(edited(tmp_path, "dfngen_rectangles.dat", " {1,0,2}", ""))
    for text in ("Parameters\n3 solutes\n", "1 2 3 4 5 6 7 8 9 10 11\n"):
        (tmp_path / "a.dat").write_text(text)
        with pytest.raises(nd.NetworkError, match="in no format that is recognised") as refusal:
            nd.read(tmp_path / "a.dat")
        assert "Secomb" not in str(refusal.value)


def test_a_last_column_with_no_name(tmp_path):
    (tmp_path / "a.csv").write_text("x_dst,y_dst,x_src,y_src,\n3,4,0,0,7\n")
    assert nd.read(tmp_path / "a.csv").measures.sum() == approx(5)


def test_heights_beside_degrees_make_no_cliff(tmp_path):
    (tmp_path / "a.csv").write_text("id,lon,lat,z\n1,5,60,100\n1,5.3,60.4,300\n")
    assert warned("degrees of longitude", tmp_path / "a.csv").measures.sum() == approx(0.5)


def test_a_header_between_spaces_is_no_title(tmp_path):
    (tmp_path / "a.txt").write_text("east1 east2 north1 north2\n0 10 5 5\n")
    warned("not understood", tmp_path / "a.txt")


def test_ellipses_in_degrees(tmp_path):
    path = CASES / "ellipses_in_degrees.csv"
    guessed = warned("read as ellipses, but may be triangles", path, h=4)
    told = nd.read(path, h=4, format="ellipses")
    area = sum(n / 2 * np.sin(2 * np.pi / n) * ab for n, ab in [(16, 10), (12, 10), (16, 12)])
    assert [guessed.measures.sum(), told.measures.sum()] == approx([area, area])
    assert "the angles are in degrees" in told.reading
    (tmp_path / "a.csv").write_text("0,0,0,5,2,0,0,90\n")  # upright, with its major axis along x
    wider = (np.pi / 8 / np.sin(np.pi / 8)) ** 0.5  # 16 corners that keep the area
    extent = np.ptp(nd.read(tmp_path / "a.csv", h=4).points, axis=0)
    assert extent == approx([10 * wider, 0, 4 * wider], abs=1e-9)
    warned("read as triangles", edited(tmp_path, path.name, "-20,-20,-20,20,20,20\n", ""), h=200)


def test_traces_on_a_cliff(tmp_path):
    import shapefile

    features = json.loads((CASES / "cliff.geojson").read_text())["features"]
    lines = [feature["geometry"]["coordinates"] for feature in features]
    with shapefile.Writer(tmp_path / "a.shp") as file:
        file.field("n", "N")
        file.linez(lines), file.record(1)
    rows = [f"{k},{x},{y},{z}" for k, line in enumerate(lines) for x, y, z in line]
    (tmp_path / "a.csv").write_text("\n".join(["id,x,y,z", *rows]))
    for path in (CASES / "cliff.geojson", tmp_path / "a.shp", tmp_path / "a.csv"):
        cliff = warned("steep plane", path)
        assert cliff.measures.sum() == approx(2 * np.linalg.norm([3, 0.2, 30]))
        assert cliff.check().valence[4] == 1
    gentle = edited(tmp_path, "cliff.geojson", ", 30]", ", 0.01]")
    assert warned("leaves out their z", gentle).measures.sum() == approx(2 * np.hypot(3, 0.2))


@pytest.mark.parametrize("name", ["degrees_epsg6668.geojson", "degrees_compound.shp"])
def test_any_geographic_system_is_known(name):
    assert not warned("degrees of longitude", CASES / name).units


def test_a_projected_system_has_a_unit_and_a_scale(tmp_path):
    name = "degrees_epsg6668.geojson"
    assert nd.read(edited(tmp_path, name, "6668", "32632")).units == {"length": "m"}
    mercator = edited(tmp_path, name, "6668", "3857", "35.", "8399737.")  # 60° north
    warned("2 times those on the ground", mercator)


def test_the_unit_of_length_can_be_stated():
    path = CASES / "aperture_in_mm.csv"
    assert warned("coordinates state no unit", path).cell_data["aperture"] == approx(0.2)
    rock = nd.read_bulk(path, 40, box=[0, 0, 100, 40], unit="metres")
    for network in (nd.read(path, unit="m"), rock.network):
        assert network.cell_data["aperture"] == approx(2e-4)
        assert network.units == rock.units == {"length": "m"}
    assert nd.read(SAMPLES / "fork.swc", unit="nm").units == {"length": "nm"}
    assert nd.read_bulk(CASES / "layers_saveall.msh", unit="km").units == {"length": "km"}
    other = warned("are in mm, but are taken to be in cm", CASES / "units_nodes.csv", unit="cm")
    in_mm = nd.read(CASES / "units_nodes.csv")
    assert 10 * other.cell_data["radius"] == approx(in_mm.cell_data["radius"])
    with pytest.raises(nd.NetworkError, match="'cubit' is no known unit"):
        nd.read(path, unit="cubit")


def test_lengths_that_cannot_fit_give_way_to_the_chords(tmp_path):
    (tmp_path / "a.csv").write_text("x0,y0,z0,x1,y1,z1,length\n0,0,0,0,3,4,5100\n")
    network = warned("cannot fit.*chords are used", tmp_path / "a.csv")
    assert network.measures == approx([5]) and network.cell_data["file_length"] == approx([5100])
    assert "length from the chords" in network.reading[-1]


def test_openpnms_labels_are_places():
    network = nd.read(CASES / "openpnm3.vtp")
    assert network.topology.facets[select(network, "pore.left"), 0].tolist() == [0, 1]


def test_secombs_file_with_no_boundary():
    network = warned("no boundary conditions", CASES / "secomb_no_boundary.dat")
    assert network.measures.tolist() == [40, 60] and not network.bcs


def test_two_cell_bodies_are_no_stack(tmp_path):
    far = (
        "(2 0 1 ",
        "(92 0 1 ",
        "(0 2 1 ",
        "(90 2 1 ",
        "(-2 0 1 ",
        "(88 0 1 ",
        "(0 -2 1 ",
        "(90 -2 1 ",
    )
    with pytest.raises(nd.NetworkError, match="several cell bodies"):
        nd.read(edited(tmp_path, "asc_soma_stack.asc", *far))


def test_the_last_step_of_a_series(tmp_path):
    first, _, last = (CASES / "series.xdmf").read_text().rpartition("3.0000000000000000e+00")
    (tmp_path / "a.xdmf").write_text(f"{first}7{last}")
    assert nd.read(tmp_path / "a.xdmf").point_data["p"].tolist() == [0, 1, 2, 7]


@pytest.mark.parametrize("count, cause", [(300_000_000, "limit of 200,000,000"), (10**8, "")])
def test_headers_that_claim_too_much(count, cause, tmp_path):
    padding = f"<!--{' ' * 400_000}--><Points>"
    vtu = edited(tmp_path, "split.vtu", 'Points="8"', f'Points="{count}"', "<Points>", padding)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("points", (count, 4), "f4", chunks=(1000, 4))
        file["structure"] = np.array([[0, 1, -1], [3, 3, 0]], "i4")
    inline = 'Format="XML">0 0 0 1 0 0 2 0 0 1 1 0'
    xdmf = edited(tmp_path, "dolfinx_polyline.xdmf", inline, 'Format="HDF">a.h5:/points')
    for path in (vtu, tmp_path / "a.h5", xdmf):
        with pytest.raises(nd.NetworkError, match=cause or "can hold|few were written"):
            nd.read(path)


def test_real_root_systems(data):
    maize, model = (
        nd.read(data / f"roots/{n}.rsml") for n in ("smartroot_maize", "hydroroot_export")
    )
    assert (maize.measures.sum(), model.measures.sum()) == approx((58.711, 0.1712), rel=1e-4)
    assert (maize.units["length"], model.units["length"]) == ("in", "m")
    example = warned("parent-node values do not fit", data / "roots/anagallis.rsml")
    is_joint = np.ptp(example.point_data["root"][example.cells], axis=1) > 0
    assert example.measures[is_joint].sum() == approx(53, rel=0.01)
    lupin = nd.read(data / "benchmarks/roots/m32_lupin.rsml")  # in cm, in spite of its resolution
    assert 10 < lupin.size < 30 and "is not used" in lupin.reading[1]


def test_real_meshes(data, tmp_path):
    section = nd.read_bulk(data / "fractures/f123_03_mesh.msh")
    assert section.network is None and section.box.tolist() == [[-250, -300], [250, 0]]
    top, surface = (set(map(tuple, section.tags[name])) for name in ("zmax", ".surface"))
    assert top == surface and not len(section.tags["xmin"])
    path = data / "fractures/f123_test33.vtu"
    with pytest.warns(nd.NetworkWarning, match="left out 40 faces in the boundary; dimension=2"):
        nd.read_bulk(path)
    with pytest.warns(nd.NetworkWarning, match="only one side"):
        output = nd.read_bulk(path, dimension=2)
    assert len(np.unique(output.cell_labels)) == 353 and "pressure_p0" in output.cell_data
    assert output.measures.sum() == approx(np.ptp(output.box, axis=0).prod())
    for fracture in (output.network, nd.read(path, dimension=2)):
        assert len(np.unique(fracture.cell_labels)) == 40 and not fracture.topology.components.any()
    series = nd.read(data / "fractures/ogs_fracture.xdmf", dimension=2)
    with h5py.File(data / "fractures/2D_single_fracture_HT.h5") as file:
        assert series.point_data["pressure"] == approx(
            file["meshes/2D_single_fracture/pressure"][-1]
        )
    with pytest.raises(nd.NetworkError, match="2D_single_fracture_HT.h5, which is not beside"):
        nd.read(shutil.copy(data / "fractures/ogs_fracture.xdmf", tmp_path))
