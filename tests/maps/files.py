"""Maps for tests, and the way to read them."""

import numpy as np
import rasterio
from rasterio.transform import Affine

from mlmc_hpc.meshes.mesh import Mesh, box
from mlmc_hpc.models.random_fields.geometry import Geometry
from mlmc_hpc.models.random_fields.geometry_keys import SpatialKey
from mlmc_hpc.sections import Section
from mlmc_hpc.validation import validate

CORNER = np.array([500_000.0, 5_700_000.0])
SIZE = np.array([1000.0, 600.0])
# Cells of 20, from 100 west of the domain and 100 north of it.
NORTH_UP = Affine(20, 0, CORNER[0] - 100, 0, -20, CORNER[1] + 700)


class Keys(Section):
    head: SpatialKey


def read(geometry, given, *part, **parts):
    return geometry.spatial("head", validate(Keys, {"head": given}).head, *part, **parts)


def rectangle(directory, height=()):
    corners = (*CORNER.tolist(), *(0.0 for _ in height)), (*(CORNER + SIZE).tolist(), *height)
    return Geometry(corners, [4], directory=directory)


def triangle(directory):
    """The half of the rectangle below its rising diagonal, as a mesh."""
    whole = box(CORNER, CORNER + SIZE, [4, 4])
    x, y = ((whole.points[whole.cells].mean(axis=1) - CORNER) / SIZE).T
    return Geometry(Mesh(whole.points, whole.cells[y < x]), directory=directory)


def plane(points):
    return 30 + (points[..., :2] - CORNER) @ [0.01, -0.02]


def scatter(count, seed=0):
    return CORNER + SIZE * np.random.default_rng(seed).random((count, 2))


def centres(transform=NORTH_UP, shape=(40, 60)):
    rows, columns = np.indices(shape) + 0.5
    t = transform
    return np.stack([t.a * columns + t.b * rows + t.c, t.d * columns + t.e * rows + t.f], axis=-1)


def write_tiff(path, values, transform=NORTH_UP, crs="EPSG:32632", **options):
    bands = values.reshape(-1, *values.shape[-2:])
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, values.dtype, **options
    ) as dataset:
        dataset.write(bands)
    return {"map": path.name}


def write_ascii(path, values):
    rows, columns = values.shape
    header = (
        f"ncols {columns}\nnrows {rows}\nxllcorner {NORTH_UP.c}\n"
        f"yllcorner {NORTH_UP.f - 20 * rows}\ncellsize 20\nNODATA_value -1"
    )
    np.savetxt(path, np.nan_to_num(values, nan=-1), "%.17g", header=header, comments="")
    return {"map": path.name}


def write_table(path, points, values):
    names = ["x", "y"][: points.shape[1]]
    numbers = np.column_stack([points, values])
    np.savetxt(path, numbers, "%.17g", ",", header=",".join([*names, "h"]), comments="")
    return {"map": path.name, "coordinates": names, "column": "h"}
