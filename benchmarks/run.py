"""Measure each performance target as a ratio. Usage: run.py [NAME ...]

Every measurement is a process of its own (see cases.py), so that none inherits another's memory.
"large" and "many_discs" need over 10 GB, and "released" the history. They run only when named.
"runs" needs the history too.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

CASES = Path(__file__).with_name("cases.py")
COUPLED = CASES.with_name("coupled_cases.py")
FRACTURES = CASES.with_name("fracture_cases.py")
RELEASE = "83257a9"
DATA = os.environ.get("NETDG_DATA")


def measure(case, *arguments, ranks=1, script=CASES, **environment):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, script, case, json.dumps(arguments)]
    output = subprocess.check_output(command, text=True, env=os.environ | environment)
    return json.loads(output.splitlines()[-1])


def report(what, value, detail, at_most=None, at_least=None):
    verdict = ""
    if at_most or at_least:
        met = value <= at_most if at_most else value >= at_least
        verdict = f"{'≤' if at_most else '≥'} {at_most or at_least} {'met' if met else 'MISSED'}"
    print(f"{what:<52}{value:7.3g}  {verdict:<15}{detail}", flush=True)


def ratio(what, above, below, unit="s", **target):
    report(what, above / below, f"{above:.3g} {unit} / {below:.3g} {unit}", **target)


def profile(name, result):
    times = ", ".join(f"{event} {time:.2f} s" for event, time in result["events"].items() if time)
    print(f"    {name}: {result['time']:.2f} s, {result['iterations']} iterations; {times}")


def cube():
    ours = measure("cube", 64)
    report(
        "Peak kB per unknown, 1.3 M unknowns",
        ours["memory"] / ours["unknowns"] / 1e3,
        "",
        at_most=1,
    )
    ratio(
        "The check of mass balance / the solve", ours["events"]["Check"], ours["solve"], at_most=0.1
    )
    profile("defaults", ours)
    ours, riesz = (measure("cube", 64, None, preset, 0, 20, 2) for preset in (None, "riesz"))
    ratio("Riesz / ours, with the paper's penalty", riesz["solve"], ours["solve"], at_least=5)
    ratio("    with the meshes", riesz["time"], ours["time"])
    profile("ours", ours), profile("Riesz", riesz)


def ranks():
    one, two, three = (
        measure("cube", 64, None, None, 3, None, 2 - n // 3, ranks=n) for n in (1, 2, 3)
    )
    ratio("1 rank / 2 ranks, 1.3 M unknowns, refinements=3", one["time"], two["time"], at_least=1.5)
    for name, result, most in [("2", two, 0.6), ("3", three, 0.45)]:
        sizes = result["memory"] / 1e6, one["memory"] / 1e6
        ratio(f"Memory of a rank of {name} / serial", *sizes, "MB", at_most=most)
    profile("1 rank", one), profile("2 ranks", two)


def large():
    result = measure("cube", 168, None, None, 2, None, 1, ranks=2)
    per_unknown = 2 * result["memory"] / result["unknowns"] / 1e3
    report("kB per unknown, 3 M cells on 2 ranks", per_unknown, f"{result['unknowns']:,} unknowns")
    profile("2 ranks", result)


def rough():
    for name, count in measure("rough_kappa").items():
        report(f"Iterations, κ {name}", count, "", at_most=22)


def again():
    ours, stock = (1e3 * time for time in measure("solving_again"))
    ratio("Solving again / LinearVariationalSolver, 31 edges", ours, stock, "ms", at_most=3)


def iterations():
    for network in ["cube"] + (["brain_gagnon2015_solved", "mesentery546"] if DATA else []):
        counts = measure("iterations", network)
        report(
            f"Iterations, {network}", max(map(max, counts)), f"p = 1, 2, 3: {counts}", at_most=15
        )


def assembly():
    times = measure("assembly")
    ratio("First assembly / stock SIPG", times["first"], times["stock first"], at_most=1.15)
    ratio("Assembly again / stock SIPG", times["again"], times["stock again"], at_most=1.15)


def layouts():
    for cells in (12, 14, 32):
        results = [measure("cube", cells, layout)["time"] for layout in (None, "whole", "domains")]
        most = 1.15 if 108 * cells**2 >= 20_000 else None
        ratio(f"Default / whole layout, {108 * cells**2:,} cells", *results[:2], at_most=most)
        ratio("    domains / whole", results[2], results[1])


def networkx():
    times = measure("networkx_tree")
    ratio("networkx tree / Laplacian with SciPy", times["ours"], times["scipy"], at_most=5)


def scaling():
    for shape in ("tree", "lattice"):
        small, large = (measure("large_network", shape, edges) for edges in (10**5, 10**6))
        ratio(f"Time, 10⁶ / 10⁵ edges, {shape}", large["time"], small["time"], at_most=12)
        ratio(
            f"Memory, 10⁶ / 10⁵ edges, {shape}",
            large["memory"] / 1e6,
            small["memory"] / 1e6,
            "MB",
            at_most=11,
        )


def reading():
    small, large = (measure("reading", nodes) for nodes in (10**5, 10**6))
    ratio("Reading SWC, 10⁶ / 10⁵ nodes", large, small)


def traces():
    small, large = (measure("trace_map", count) for count in (578, 5780))
    report("Seconds to read a map of 5,780 segments", small["ours"], "", at_most=2)
    ratio("    against Shapely's noding alone", small["ours"], small["shapely"])
    ratio("    ten times the segments", large["ours"], small["ours"])


def discs():
    small, large = (measure("discs", *size, script=FRACTURES) for size in [(1000, 3), (10_000, 2)])
    ratio("1,000 discs: meshing / solving", small["meshing"], small["solving"], at_most=1.5)
    ratio("    meshing 10,000 / 1,000", large["meshing"], small["meshing"], at_most=15)
    for result in (small, large):
        report("    iterations", result["iterations"], result, at_most=20)
    rock = measure("discs_in_rock", 1000, script=FRACTURES)
    ratio("1,000 discs in rock / Gmsh's tetrahedra alone", rock["time"], rock["Gmsh"], at_most=2)
    print(f"    {rock}")


def accuracy():
    found = measure("known_error", 300, script=FRACTURES)
    ratio("300 discs: flux_bounds / solve", found["bounds"], found["solve"], at_most=3)
    ratio(
        "    from polygons to 1 % / the default path",
        found["accurate"],
        found["default"],
        at_most=10,
    )
    found = measure("bounds_in_rock", 20, script=FRACTURES)
    ratio("20 discs in rock: flux_bounds / solve", found["bounds"], found["solve"], at_most=3)
    small, large = (measure("bisection", bricks, script=FRACTURES) for bricks in (20, 40))
    each = [1e6 * result["time"] / result["cells"] for result in (large, small)]
    ratio("Bisection for each cell, at 8 times the cells", *each, unit="µs", at_most=1.5)


def wells():
    found = measure("field_study", 1000, script=FRACTURES)
    ratio("1,000 discs: with two wells / without", found["wells"], found["solve"], at_most=1.5)
    report("    more iterations", found["more"], f"{found['crossings']} crossings", at_most=5)
    ratio("    100,000 particles / the solve", found["particles"], found["solve"], at_most=5)
    ratio("    a step with matrix= / without", found["matrix"], found["step"], at_most=3)


def many_discs():
    result = measure("from_statistics", 100_000, script=FRACTURES)
    report("Iterations on 100,000 discs", result["iterations"], result, at_most=20)


def fractures():
    if not DATA:
        return print("fractures: skipped, as NETDG_DATA is not set")
    ours, theirs = (measure(case, script=FRACTURES) for case in ("fracman", "by_opencascade"))
    what = "fracman_1000, meshing / OpenCASCADE and Gmsh"
    ratio(what, ours["meshing"], theirs["time"], at_most=0.5)
    ratio(
        "    from the file to fluxes", ours["meshing"] + ours["solving"], theirs["time"], at_most=2
    )
    report("    iterations", ours["iterations"], f"{ours}, {theirs}", at_most=20)


def steps():
    for shape in ("tree", "cube"):
        times = measure("time_steps", shape)
        heat, transport, bounded = (1e3 * time for time in times.values())
        ratio(f"TransientDiffusion / Transport step, {shape}", heat, transport, "ms", at_most=2)
        ratio("    Transport with bounds / without", bounded, transport, "ms")


def newton():
    for cells in (16, 32):
        times = measure("newton", cells)
        what = f"One of {times['count']} Newton iterations / linear, {108 * cells**2:,} cells"
        ratio(what, times["nonlinear"] / times["count"], times["linear"], at_most=2)


def rock():
    small, large = (measure("rock", *size, script=COUPLED) for size in [(0.07, 3), (0.029, 1)])
    alone = measure("rock_by_gmsh", 0.07, script=COUPLED)
    ratio("Berre case 2, polygons to fluxes / Gmsh's tetrahedra", small["time"], alone, at_most=4)
    growth = large["time"] / small["time"] * 10 * small["cells"] / large["cells"]
    report("    time for ten times the cells", growth, f"{small}, {large}", at_most=12)
    report("    peak kB per unknown", large["memory"] / large["unknowns"] / 1e3, "", at_most=1.5)
    early, late = (peak / 1e6 for peak in measure("rock_again", script=COUPLED, ranks=2))
    ratio("    memory after 40 solves / after 10, on 2 ranks", late, early, "MB", at_most=1.2)


def tissue():
    if not DATA:
        return print("tissue: skipped, as NETDG_DATA is not set")
    times = measure("tissue", script=COUPLED)
    what = f"Cortex in {times['unknowns']:,} unknowns / Poisson alone"
    ratio(what, times["coupled"], times["alone"], at_most=3)
    small, large = measure("wall_average", script=COUPLED)
    ratio("The wall average, eight times the segments", large, small, at_most=9)
    ratio("BloodFlow / a first linear solve", *measure("blood", script=COUPLED), at_most=10)


def oxygen():
    if not DATA:
        return print("oxygen: skipped, as NETDG_DATA is not set")
    *times, iterations = measure("oxygen", script=COUPLED)
    ratio("Oxygen in the cortex / a linear coupled solve", *times, at_most=20)
    report("    Newton's iterations", iterations, "4,881 vessels", at_most=15)


def formulas():
    for cells in (4, 8, 24):
        solve, check = measure("formulas", cells)
        ratio(f"The check of formulas / solve, {108 * cells**2:,} cells", check, solve, at_most=0.1)


@contextmanager
def today_and_the_release():
    """A function that measures a case's CPU time with both packages, in the order ABBA.

    The least of each counts, so that neither noise nor a drift of the machine decides.
    """

    def both(*case, script=CASES):
        runs = [
            measure(*case, script=script, PYTHONPATH=package, NETDG_CPU_TIME="1")
            for package in (today, folder, folder, today)
        ]
        return lambda name: [min(runs[k][name] for k in own) for own in [(0, 3), (1, 2)]]

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CASES.parents[1])
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        today = str(CASES.parents[1])
        yield both


def runs():
    """Steps within `run`, and so with the estimate of their error."""
    with today_and_the_release() as both:
        if DATA:
            times = both("neuron")
            now, then = (1e3 * time for time in times("passive"))
            ratio("A neuron's linear step: release / today", then, now, "ms", at_least=5)
            ratio("    today / its three solves", now, 3e3 * times("solve")[0], "ms")
            now, then = (1e3 * time for time in times("active"))
            ratio("A step of Hodgkin and Huxley: release / today", then, now, "ms", at_least=10)
        times = both("steps_on_discs", 1000, script=FRACTURES)
        for name in ("pressure", "tracer"):
            ratio(f"1,000 discs, a step of {name}: today / release", *times(name), at_most=1)


def released():
    cases = [
        (CASES, ("cube", 48), ["time"]),
        (CASES, ("solving_again",), [0]),
        (CASES, ("networkx_tree",), ["ours"]),
        (CASES, ("time_steps", "tree"), ["heat", "transport", "bounded"]),
        (CASES, ("time_steps", "cube"), ["heat", "transport", "bounded"]),
        (CASES, ("newton", 16), ["linear", "nonlinear"]),
        (COUPLED, ("rock", 0.07, 3), ["time"]),
        (FRACTURES, ("known_error", 100), ["default", "accurate", "bounds"]),
        (FRACTURES, ("field_study", 1000), ["wells", "particles", "step", "matrix"]),
    ]
    if DATA:
        cases += [(COUPLED, ("tissue",), ["coupled"]), (COUPLED, ("blood",), [0])]
    with today_and_the_release() as both:
        for script, case, names in cases:
            times = both(*case, script=script)
            for name in names:
                what = " ".join(map(str, [*case, name or ""])).strip()
                ratio(f"{what} / release", *times(name), at_most=1.1)


def cold():
    for shape in ("tree", "cube"):
        with tempfile.TemporaryDirectory() as folder:
            names = ["PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"]
            caches = {name: f"{folder}/{name}" for name in names}
            first, second = (measure("first_run", shape, **caches) for _ in range(2))
        ratio(f"Cold / warm kernel caches, small {shape}", first, second)


BENCHMARKS = [
    cube,
    ranks,
    rough,
    again,
    iterations,
    assembly,
    layouts,
    networkx,
    scaling,
    reading,
    traces,
    discs,
    accuracy,
    wells,
    fractures,
    steps,
    runs,
    newton,
    formulas,
    rock,
    tissue,
    oxygen,
    cold,
]

if __name__ == "__main__":
    by_name = {
        benchmark.__name__: benchmark for benchmark in [*BENCHMARKS, large, many_discs, released]
    }
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(by_name)}")
    for name in sys.argv[1:] or [benchmark.__name__ for benchmark in BENCHMARKS]:
        by_name[name]()
