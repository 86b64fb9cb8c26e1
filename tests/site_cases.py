"""Small sites, their files, and what their meshes hold."""

import json

import numpy as np
import rasterio
import shapely
from rasterio.warp import transform

import brinkflow
from brinkflow.casefile.resolve import resolve
from brinkflow.meshes import topology
from brinkflow.meshes.connectivity import Connectivity
from brinkflow.meshes.sites.build import site_columns

UTM = "EPSG:32632"
CORNER = np.array([500_000.0, 5_300_000.0])


def layers(**bottoms):
    return [{"name": name, "bottom": bottom} for name, bottom in bottoms.items()]


def site_case(wells=(), **keys):
    """A square of 1000 with one layer from 0 to 20, unless the keys of [site] say otherwise."""
    usual = {"outline": [[0, 0], [1000, 1000]], "size": 250, "top": 20, "layers": layers(sand=0)}
    site = brinkflow.Site(**usual | keys)
    regions = {
        each["name"]: brinkflow.Region(model="darcy", hydraulic_conductivity=1, unconfined=False)
        for each in site.layers
    }
    regions |= {name: brinkflow.Region(model="brinkman", viscosity=1e5) for name in site.lake}
    return brinkflow.Case(
        site=site,
        region=regions,
        units=brinkflow.Units(length="m", time="day"),
        well={f"w{i}": brinkflow.Well(at=at, rate=-1) for i, at in enumerate(wells)},
    )


class Meshed:
    """A site's mesh, once it has passed the checks that any mesh must.

    Attributes:
        volume: By region.
        in_plan, upright: By boundary, the area of its faces in plan, and that of its upright ones.
    """

    def __init__(self, case, refine=0):
        self.columns = columns = site_columns(resolve(case).mesh, refine, lambda cells: None)
        self.plan, self.source = columns.plan, columns.source_mesh()
        self.mesh = mesh = Connectivity(self.source)
        x, y = np.diff(self.plan.points[self.plan.triangles], axis=1).T
        self.areas = abs(x[0] * y[1] - x[1] * y[0]) / 2
        volumes = self.areas[columns.triangle] * (columns.roof - columns.floor).mean(axis=1)
        self.volume = dict(
            zip(columns.region_names, np.bincount(columns.region, volumes), strict=True)
        )
        self.in_plan, self.upright, found = {}, {}, []
        for group in self.source.face_groups:
            found += [*mesh.find_faces(group.members)]
            nodes = np.sort(group.members, axis=1)[:, ::-1]
            halves = np.r_[nodes[:, :3], nodes[nodes[:, 3] >= 0, 1:]]
            normals = topology.normals(mesh.points[halves])
            self.in_plan[group.name] = abs(normals[:, 2]).sum()
            is_upright = abs(normals[:, 2]) < 1e-9 * np.linalg.norm(normals, axis=1)
            self.upright[group.name] = np.linalg.norm(normals[is_upright], axis=1).sum()
        assert sorted(found) == list(np.flatnonzero(mesh.is_outer))

    def touching(self):
        """The pairs of regions that share a face."""
        region, names = self.columns.region, self.columns.region_names
        cell, face = np.nonzero(self.mesh.neighbours >= 0)
        pairs = np.unique([region[cell], region[self.mesh.neighbours[cell, face]]], axis=1).T
        return {(names[a], names[b]) for a, b in pairs if a < b}


def circle(x, y, radius, points=200):
    angle = np.linspace(0, 2 * np.pi, points, endpoint=False)
    return np.c_[x + radius * np.cos(angle), y + radius * np.sin(angle)]


def write_shapes(path, shapes, crs=UTM, says=True, layer=None):
    """A file of named shapes, which are given from `CORNER`, in the system `crs`."""

    def placed(points):
        return np.transpose(transform(UTM, crs, *(CORNER + points).T))

    geometries = shapely.transform(list(shapes.values()), placed)
    if path.suffix == ".geojson":
        features = [
            {"type": "Feature", "properties": {"name": n}, "geometry": each.__geo_interface__}
            for n, each in zip(shapes, geometries, strict=True)
        ]
        named = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{crs[5:]}"}}
        content = {"type": "FeatureCollection", "features": features}
        path.write_text(json.dumps(content | ({"crs": named} if says else {})))
    else:
        import pyogrio  # after rasterio, which finds PROJ's files for it

        kind, names = geometries[0].geom_type, [np.array(list(shapes), object)]
        pyogrio.raw.write(
            path,
            shapely.to_wkb(geometries),
            names,
            ["name"],
            layer=layer,
            geometry_type=kind,
            crs=crs,
        )
        if not says:
            path.with_suffix(".prj").unlink()
    return {"file": str(path)}


def write_surface(path, function, crs=UTM, pixels=50, reach=(0, 1000)):
    """A GeoTIFF in the system `crs`, of a function of the distances from `CORNER`."""
    corners = CORNER + np.reshape(np.meshgrid(reach, reach), (2, 4)).T
    x, y = transform(UTM, crs, *corners.T)
    dx, dy = np.ptp(x) / pixels, np.ptp(y) / pixels
    column, row = np.indices((pixels, pixels))[::-1].reshape(2, -1) + 0.5
    at = np.transpose(transform(crs, UTM, min(x) + dx * column, max(y) - dy * row)) - CORNER
    place = {"crs": crs, "transform": rasterio.Affine(dx, 0, min(x), 0, -dy, max(y))}
    with rasterio.open(path, "w", "GTiff", pixels, pixels, 1, dtype="float64", **place) as file:
        file.write(function(*at.T).reshape(pixels, pixels), 1)
    return {"file": str(path)}


def rough_site(seed, scale=1.0, origin=(0, 0)):
    """Hills, layers that cross, a ragged lake, a plain one, rivers and a field, drawn by chance.

    Returns the case, and its outline and lakes as polygons.
    """
    chance = np.random.default_rng(seed)
    origin = np.array(origin, float)
    x, y = (f"(({axis} - {at}) / {scale})" for axis, at in zip("xy", origin, strict=True))

    def waves(mean, height):
        a, b, c, d = chance.uniform([80, 80, 0, 0], [300, 300, 6, 6])
        return f"{scale} * ({mean} + {height} * sin({x} / {a} + {c}) * cos({y} / {b} + {d}))"

    def blob(centre, radius, roughness):
        points = int(chance.choice([7, 30, 400]))
        angle = np.linspace(0, 2 * np.pi, points, endpoint=False)
        lobes = sum(np.sin(k * angle + chance.uniform(0, 6)) / k for k in (2, 3, 7, 23))
        return centre + radius * (1 + roughness * lobes[:, None]) * circle(0, 0, 1, points)

    def placed(points):
        return origin + scale * np.array(points, float)

    outline = placed(blob(500, 560, 0.2) if seed % 2 else [[0, 0], [1e3, 0], [1e3, 1e3], [0, 1e3]])
    shores = placed(blob(chance.uniform(150, 400, 2), 170, 0.5)), placed(blob(770, 80, 0.1))
    depths = [waves(4, 6), waves(9, 2), 6 * scale, 11 * scale]
    lakes = {
        name: brinkflow.Lake(
            shore=shore,
            level=scale * chance.uniform(17, 20),
            depth=depths[chance.integers(i, 4)],
            cells=int(chance.integers(1, 4)),
            size=scale * 90,
        )
        for i, (name, shore) in enumerate(zip(("ragged", "plain"), shores, strict=True))
    }
    course = np.c_[np.linspace(300, 1200, 6), chance.uniform(200, 450, 6)]
    zones = {
        "river": brinkflow.Zone(line=placed(course), width=scale * 25),
        "brook": brinkflow.Zone(line=placed([[520, 900], course[2]]), width=scale * 20),
        "field": brinkflow.Zone(area=placed(blob([400, 650], 150, 0.3))),
    }
    stack = layers(soil=waves(17, 4), clay=waves(15, 4), sand=waves(10, 5), rock=waves(-9, 3))
    for layer in stack:
        layer["cells"] = int(chance.integers(1, 3))
    case = site_case(
        [[*placed([600, 550]), 0]],
        outline=outline,
        size=300 * scale,
        top=waves(21, 3),
        layers=stack,
        lake=lakes,
        zone=zones,
    )
    return case, shapely.Polygon(outline), [shapely.Polygon(shore) for shore in shores]
