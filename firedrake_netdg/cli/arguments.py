"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import re
from collections.abc import Sequence
from functools import partial
from math import isfinite
from pathlib import Path

from .. import __version__

PICTURES = (".png", ".pdf", ".svg")
OUTPUTS = (".pvd", ".vtu", ".csv", ".h5", *PICTURES)

_SOLVE_NOTES = """\
WHERE is a tag, a node, several of them with commas, a side of the bounding box (xmin to
zmax), or "boundary". Write node:17 for a node whose name is also a tag's. Data on the
nodes is a place too: pore.left where it is true, or poreLabel:2 where it has that value.

Options with one dash go to PETSc, such as -ksp_monitor or -pc_type hypre.

example:
  netdg solve cortex.dgf --kappa poiseuille --dirichlet 17=8000 --dirichlet boundary=1300
"""


def _number(text: str) -> float:
    try:
        if isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number")


def _positive(text: str) -> float:
    if _number(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return float(text)


def _condition(text: str) -> tuple[str, float]:
    where, _, value = text.rpartition("=")
    if not where:
        raise argparse.ArgumentTypeError(f"{text!r} is not WHERE=VALUE, such as xmin=1")
    return where, _number(value)


def _robin(text: str) -> tuple[str, float, float]:
    condition, _, coefficient = text.rpartition(",")
    if "=" not in condition:
        raise argparse.ArgumentTypeError(f"{text!r} is not WHERE=VALUE,COEFFICIENT")
    return *_condition(condition), _number(coefficient)


def _well(text: str) -> dict[str, object]:
    well: dict[str, object] = {}
    for key, _, value in (word.partition("=") for word in text.split()):
        if key in well:
            raise argparse.ArgumentTypeError(f"{key}= is given twice. Repeat --well for each well")
        if key == "path":
            well[key] = [[_number(x) for x in point.split(",")] for point in value.split(":")]
        elif key in ("radius", "rate", "value", "skin", "name") and value:
            well[key] = value if key == "name" else _number(value)
        else:
            raise argparse.ArgumentTypeError(
                f"{key!r} is none of path=, radius=, rate=, value=, skin= and name="
            )
    if not {"path", "radius"} <= set(well):
        raise argparse.ArgumentTypeError(
            "a well needs a path and a radius, as in 'path=5,5,0:5,5,9 radius=0.1 rate=-1'"
        )
    return well


def _columns(text: str) -> list[str] | dict[str, str]:
    names = [name.strip() for name in text.split(",")]
    if "=" not in text:
        return names
    if not all("=" in name for name in names):
        raise argparse.ArgumentTypeError(f"{text!r} must be all names, or all OURS=THEIRS")
    return {ours.strip(): theirs.strip() for ours, _, theirs in (n.partition("=") for n in names)}


def _output(text: str) -> Path:
    if Path(text).suffix.lower() not in OUTPUTS:
        raise argparse.ArgumentTypeError(f"{text!r} must end in one of {', '.join(OUTPUTS)}")
    return Path(text)


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="a network, mesh or list of fractures"
    )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    add = parser.add_argument_group("input").add_argument
    add("--h", type=_positive, help="the cell size")
    add(
        "--box",
        type=_number,
        nargs="+",
        metavar="X",
        help="clip fractures: lowest corner, highest corner",
    )
    add("--edges", type=Path, metavar="FILE", help="the CSV table of edges")
    add("--encoding", help="that of the text, such as cp1250")
    add("--format", metavar="NAME", help="where the suffix and the values do not show it")
    add(
        "--columns",
        type=_columns,
        metavar="NAMES",
        help="such as x0,y0,x1,y1,aperture or radius=r_mean",
    )
    add("--unit", metavar="NAME", help="that of the coordinates, such as m or um")
    add("--dimension", type=int, choices=[1, 2], help="the lines or the faces of a mixed mesh")
    add("--group", action="append", metavar="NAME", help="a group of a mesh; may be repeated")
    add("--aperture", type=_positive, metavar="B", help="the aperture of all cells")
    add("--soma", choices=["point", "cylinder"], help="a one-point soma as a cylinder has membrane")
    add("--h-intersections", type=_positive, metavar="H", help="the cell size where fractures meet")
    add("--timeout", type=_positive, metavar="SECONDS", help="after which meshing is stopped")
    add("--seed", type=int, help="for sets of random fractures, in place of the file's")
    add = parser.add_argument_group("repairs").add_argument
    add("--weld", action="store_true", help="join nodes and edges that touch")
    add("--collapse", action="store_true", help="remove zero-size and duplicate cells")
    add(
        "--tolerance",
        type=_number,
        help="for those two (1e-6 and 0) and for meshing fractures, relative to the size",
    )
    add("--keep-largest", action="store_true", help="keep only the largest component")
    add("--min-radius", type=_positive, metavar="R", help="raise smaller radii to R")
    add("--min-aperture", type=_positive, metavar="B", help="raise smaller apertures to B")


def _add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("problem").add_argument
    add("--degree", type=int, default=1, help="the polynomial degree (1)")
    add(
        "--refinements",
        type=int,
        default=0,
        metavar="K",
        help="halve all cells K times, on the ranks",
    )
    add("--kappa", default="1", help="a number, a field, 'poiseuille' or 'cubic' (1)")
    add("--viscosity", type=_positive, help="for 'poiseuille', 'cubic' and --rock (1)")
    add(
        "--rock",
        metavar="K",
        help="the rock's permeability; --kappa is then the fractures', or their transmissivity",
    )
    add("--blood", action="store_true", help="blood's own viscosity; --viscosity is the plasma's")
    add("--haematocrit", type=_number, metavar="H", help="of the blood that enters")
    add("--source", help="f: a number or a field")
    add_repeatable = partial(add, action="append", default=[])
    add_repeatable("--dirichlet", type=_condition, metavar="WHERE=VALUE", help="a given value")
    add_repeatable("--inflow", type=_condition, metavar="WHERE=VALUE", help="a given inflow")
    add_repeatable("--robin", type=_robin, metavar="WHERE=VALUE,COEFFICIENT",
        help="an outflow of COEFFICIENT (u - VALUE)")  # fmt: skip
    add_repeatable("--well", type=_well, metavar="'KEY=VALUE ...'",
        help="path=X,Y,Z:X,Y,Z radius=R, and rate= or value=, skin=, name=")  # fmt: skip
    add(
        "--side-width",
        type=_positive,
        metavar="W",
        help="widen xmin to zmax to W times the network's size",
    )
    add("--whole-sides", action="store_true", help="let xmin to zmax take inner nodes too")
    add("--keep-anchored", action="store_true", help="remove components that no value reaches")
    add("--mean", type=_number, help="or else give such components this mean")
    add = parser.add_argument_group(
        "in time, with steps chosen for --accuracy (0.001)"
    ).add_argument
    add(
        "--until", type=_positive, metavar="T", help="solve s du/dt - div(kappa grad u) = f up to T"
    )
    add("--storage", metavar="S", help="s: a number or a field (1)")
    add("--initial", metavar="U", help="u at t = 0: a number or a field (0)")
    add("--observe", action="append", default=[], metavar="WHAT",
        help="a well, a node or X,Y,Z, whose history -o writes as .csv or a picture")  # fmt: skip
    add("--log-from", type=_positive, metavar="T", help="space the history logarithmically from T")
    add = parser.add_argument_group("oxygen, in mmHg, seconds and the file's length").add_argument
    add(
        "--oxygen",
        action="store_true",
        help="the PO2 in the vessels and in their tissue",
    )
    add("--po2", type=_number, metavar="P", help="of the blood that enters, in place of the file's")
    add("--margin", type=_number, metavar="M", help="how far the tissue reaches beyond them (0)")
    add("--consumption", type=_number, metavar="M", help="the tissue's demand (0.0025)")
    add("--half-consumption", type=_positive, metavar="P", help="where it takes up half (10.5)")
    add("--diffusivity", type=_positive, metavar="K", help="Krogh's coefficient (0.06 in µm)")
    add("--p50", type=_positive, metavar="P", help="of Hill's curve (38)")
    add("--hill", type=_positive, metavar="N", help="its exponent (3)")
    add("--capacity", type=_positive, metavar="C", help="the oxygen in saturated red cells (0.5)")
    add("--solubility", type=_positive, metavar="A", help="of oxygen in blood (3.1e-5)")
    add("--flow-factor", type=_positive, metavar="F", help="multiplies the file's flows (1)")
    add = parser.add_argument_group("solver and output").add_argument
    add(
        "--accuracy",
        type=_positive,
        metavar="FRACTION",
        help="refine until the flux is known so well",
    )
    add("--goal", metavar="WHERE", help="the place of that flux; by default the last value given")
    add("--max-cells", type=_positive, metavar="N", help="where that refinement stops")
    add("--solver", help="direct, two-level, two-level-fieldsplit, hypre, fieldsplit or riesz")
    add("--layout", choices=["domains", "whole"], help="by default, domains for small networks")
    add("-o", "--output", action="append", default=[], type=_output, metavar="FILE",
        help=f"write {', '.join(OUTPUTS)}; may be repeated")  # fmt: skip


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="netdg", description="Solve diffusion and flow on networks of segments or planes."
    )
    parser.add_argument("--version", action="version", version=f"netdg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_input(commands.add_parser("check", allow_abbrev=False, help="report on a file's health"))
    solve = commands.add_parser(
        "solve",
        allow_abbrev=False,
        help="solve -div(kappa grad u) = f on a file",
        epilog=_SOLVE_NOTES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_input(solve)
    _add_problem(solve)
    demo = commands.add_parser("demo", help="solve on vessels, on planes and in rock")
    demo.add_argument("-o", "--output", type=Path, default=Path("demo-output"), metavar="FOLDER")
    return parser


_NEGATIVE = re.compile(r"-\.?[0-9]")


def parse(argv: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Our arguments, and those for PETSc."""
    ours: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in argv:
        if re.fullmatch(r"-[A-Za-z]\w[\w-]*", word) and ours and ours[0] != "check":
            petsc.append(word)
            takes_value = True
            continue
        is_value = not word.startswith("-") or _NEGATIVE.match(word)
        # In "solve -ksp_view a.dgf", the file is ours.
        is_input = len(ours) == 1 and ours[0] == "solve" and Path(word).is_file()
        if takes_value and is_value and not is_input:
            petsc.append(word)
        else:  # argparse takes -1e-3 for an option, but not with a space before it
            ours.append(" " + word if _NEGATIVE.match(word) else word)
        takes_value = False
    arguments = _parser().parse_args(ours)
    arguments.has_kappa = any(word.partition("=")[0] == "--kappa" for word in ours)
    arguments.petsc_options = [word for word in petsc if re.match("-[A-Za-z]", word)]
    return arguments, petsc
