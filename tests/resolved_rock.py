"""Rock in which fractures have their real thickness, solved without any of the package's forms."""

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

import firedrake_netdg as nd


def _flow(count, first, second, conductances, inlet, outlet):
    """Through a web of conductances, with `inlet` at 1 and `outlet` at 0: its dissipation."""
    links = coo_array((conductances, (first, second)), shape=(count, count)).tocsr()
    links += links.T
    matrix = coo_array((links.sum(axis=1), (np.arange(count),) * 2)).tocsr() - links
    u, free = np.zeros(count), np.setdiff1d(np.unique([first, second]), np.r_[inlet, outlet])
    u[inlet] = 1
    u[free] = spsolve(matrix[free][:, free].tocsc(), -(matrix @ u)[free])
    return conductances @ (u[first] - u[second]) ** 2


def graded(marks, finest, growth=1.35):
    """Points from the first mark to the last, whose spacing is `finest` at those between."""
    marks, steps = np.unique(marks), finest * np.cumsum(growth ** np.arange(200))
    points = [marks]
    for low, high in zip(marks[:-1], marks[1:], strict=True):
        room = high - low if low == marks[0] or high == marks[-1] else (high - low) / 2
        points.append(low + steps[steps < 0.9 * room] * (low > marks[0]))
        points.append(high - steps[steps < 0.9 * room] * (high < marks[-1]))
    return np.unique(np.concatenate(points))


def through_bricks(box, rock_k, slabs, finest, growth=1.35):
    """The flow along x by finite volumes. Each slab is (lowest, highest, k), and later ones cut."""
    corners = np.array([box, *(slab[:2] for slab in slabs)]).reshape(-1, len(box[0]))
    axes = [graded(*each, growth) for each in zip(corners.T, finest, strict=True)]
    middles = np.stack(np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in axes), indexing="ij"), -1)
    widths = np.stack(np.meshgrid(*map(np.diff, axes), indexing="ij"), -1)
    k = np.full(middles.shape[:-1], float(rock_k))
    for low, high, value in slabs:
        k[((middles > low) & (middles < high)).all(axis=-1)] = value
    halves = widths**2 / (2 * k * widths.prod(axis=-1))[..., None]
    number, links = np.arange(k.size).reshape(k.shape), []
    for axis in range(k.ndim):
        n, r = (np.moveaxis(each, axis, 0) for each in (number, halves[..., axis]))
        links.append((n[:-1], n[1:], 1 / (r[:-1] + r[1:])))
    for end, node in ((0, k.size), (-1, k.size + 1)):
        links.append((number[end], 0 * number[end] + node, 1 / halves[end, ..., 0]))
    columns = (
        np.concatenate([part.ravel() for part in parts]) for parts in zip(*links, strict=True)
    )
    return _flow(k.size + 2, *columns, [k.size], [k.size + 1])


def through_strips(box, rock_k, strips, h, finest):
    """The same in the plane by linear elements. Each strip is (line, aperture, k)."""
    shapes = [shapely.LineString(line).buffer(a / 2, cap_style="flat") for line, a, _ in strips]
    rims = shapely.intersection(
        shapely.union_all(shapely.boundary(shapes)), shapely.box(*np.ravel(box))
    )
    lines = [shapely.get_coordinates(line) for line in shapely.get_parts(rims)]
    rock = nd.Bulk.from_segments(lines, h, box=box, h_intersections=finest)
    points, number = np.unique(rock.points, axis=0, return_inverse=True)
    cells, k = number.ravel()[rock.cells], np.full(len(rock.cells), float(rock_k))
    for shape, (_, _, value) in zip(shapes, strips, strict=True):
        k[shapely.contains_xy(shape, *rock.centres.T)] = value
    first, second = np.roll(cells, 1, axis=1), np.roll(cells, 2, axis=1)
    dots = ((points[first] - points[cells]) * (points[second] - points[cells])).sum(axis=2)
    cotangents = dots * (k / (4 * rock.measures))[:, None]
    ends = (np.flatnonzero(np.isclose(points[:, 0], corner[0])) for corner in box)
    return _flow(len(points), first.ravel(), second.ravel(), cotangents.ravel(), *ends)
