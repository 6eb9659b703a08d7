"""What the examples share: a folder for pictures, and convergence tables."""

from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import ufl

OUTPUT = Path("example-output")
say = fd.PETSc.Sys.Print


def save(figure, name):
    if fd.COMM_WORLD.rank == 0:
        for ax in figure.axes:  # on a short log axis these would overlap
            ax.tick_params(which="minor", labelbottom=False)
        OUTPUT.mkdir(exist_ok=True)
        figure.savefig(OUTPUT / name, dpi=120)
        say(f"Wrote {OUTPUT / name}")
    plt.close(figure)


def side_by_side(spatial=True):
    """A figure with axes for a network and axes for a graph."""
    figure = plt.figure(figsize=(11, 4.5), layout="constrained")
    return (
        figure,
        figure.add_subplot(121, projection="3d" if spatial else None),
        figure.add_subplot(122),
    )


def laplacian(u, mesh):
    """The Laplacian along the network. UFL's own would add the directions across it."""
    along = ufl.Jacobian(mesh.whole) * ufl.JacobianInverse(mesh.whole)
    return ufl.inner(along, ufl.grad(ufl.grad(u)))


def rates(h, errors):
    return np.diff(np.log(errors)) / np.diff(np.log(h))


def report(name, h, errors):
    """Print and plot errors, given as {case: {norm: an error for each h}}."""
    norms = list(next(iter(errors.values())))
    figure, axes = plt.subplots(
        1, len(norms), figsize=(6 * len(norms), 4.5), squeeze=False, layout="constrained"
    )
    for case, by_norm in errors.items():
        say(f"\n{case:<12}h" + "".join(f"{norm + ' error':>14}  rate" for norm in norms))
        for k, size in enumerate(h):
            orders = [f"{rates(h, e)[k - 1]:6.2f}" if k else " " * 6 for e in by_norm.values()]
            columns = zip(by_norm.values(), orders, strict=True)
            say(f"{size:13.3e}" + "".join(f"{e[k]:14.3e}{order}" for e, order in columns))
        for ax, norm in zip(axes[0], norms, strict=True):
            ax.loglog(h, by_norm[norm], "o-", label=case)
            ax.set(xlabel="h", ylabel=f"{norm} error")
    axes[0, -1].legend(fontsize="small")
    save(figure, f"{name}.png")
