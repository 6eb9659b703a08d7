"""Measure each performance target as a ratio. Usage: run.py [NAME ...]

Every measurement is a process of its own (see cases.py), so that none inherits another's memory.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CASES = Path(__file__).with_name("cases.py")
DATA = os.environ.get("NETDG_DATA")


def measure(case, *arguments, ranks=1, **environment):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, CASES, case, json.dumps(arguments)]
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


def cube():
    ours, riesz = measure("cube", 64, "whole", "two-level"), measure("cube", 64, "whole", "riesz")
    two = measure("cube", 64, "whole", "two-level", ranks=2)
    ratio("Riesz / two-level, 1.3 M unknowns", riesz["solve"], ours["solve"], at_least=5)
    ratio("    solving again", riesz["again"], ours["again"])
    ratio("1 rank / 2 ranks, 1.3 M unknowns", ours["solve"], two["solve"], at_least=1.6)
    ratio("    solving again", ours["again"], two["again"])
    ratio(
        "The check of mass balance / the solve", ours["events"]["Check"], ours["solve"], at_most=0.1
    )
    report("Peak kB per unknown", ours["memory"] / ours["unknowns"] / 1e3, "", at_most=1)
    for name, result in [("two-level", ours), ("Riesz", riesz), ("2 ranks", two)]:
        times = ", ".join(f"{event} {time:.2f} s" for event, time in result["events"].items())
        print(
            f"    {name}: {result['iterations']} iterations; mesh {result['mesh']:.2f} s; {times}"
        )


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
    domains, whole = (measure("cube", 32, layout, "two-level") for layout in ("domains", "whole"))
    ratio("Domains / whole, 331,776 unknowns", domains["solve"], whole["solve"], at_most=2)
    ratio("    with the meshes", *(r["mesh"] + r["solve"] for r in (domains, whole)), at_most=2)


def networkx():
    times = measure("networkx_tree")
    ratio("networkx tree / Laplacian with SciPy", times["ours"], times["scipy"], at_most=8)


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


def fractures():
    if not DATA:
        return print("fractures: skipped, as NETDG_DATA is not set")
    ours, gmsh = measure("fracman"), measure("gmsh_alone")
    ratio("1,000 fractures, file to fluxes / Gmsh alone", ours["time"], gmsh["time"], at_most=2)
    print(f"    ours: {ours}\n    Gmsh: {gmsh}")


def steps():
    for shape in ("tree", "cube"):
        times = measure("time_steps", shape)
        heat, transport, bounded = (1e3 * time for time in times.values())
        ratio(f"TransientDiffusion / Transport step, {shape}", heat, transport, "ms", at_most=2)
        ratio("    Transport with bounds / without", bounded, transport, "ms")


def cold():
    for shape in ("tree", "cube"):
        with tempfile.TemporaryDirectory() as folder:
            names = ["PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"]
            caches = {name: f"{folder}/{name}" for name in names}
            first, second = (measure("first_run", shape, **caches) for _ in range(2))
        ratio(f"Cold / warm kernel caches, small {shape}", first, second)


BENCHMARKS = [
    cube,
    iterations,
    assembly,
    layouts,
    networkx,
    scaling,
    reading,
    traces,
    fractures,
    steps,
    cold,
]

if __name__ == "__main__":
    by_name = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
