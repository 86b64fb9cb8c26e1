"""What a data file is, by its first bytes and never by its name."""

import re
from dataclasses import dataclass
from pathlib import Path

from brinkflow.core.errors import InputError


@dataclass(frozen=True)
class Kind:
    """What users call a format, the pattern of its start, and the GDAL driver that may read it."""

    name: str
    start: bytes
    driver: str = ""


NUMPY = Kind("a NumPy array", rb"\x93NUMPY")
ZIP = Kind("a ZIP archive, such as an Excel .xlsx, an .ods or a NumPy .npz", rb"PK\x03\x04")
TIFF = Kind("a GeoTIFF", rb"II[*+]\0|MM\0[*+]", "GTiff")
#: No format with a driver can point to another file or to a server, as GDAL's VRT and WMS do.
_KINDS = (
    NUMPY,
    TIFF,
    Kind("a Surfer 6 grid", rb"DSBB", "GSBG"),
    Kind("a Surfer 7 grid", rb"DSRB", "GS7BG"),
    Kind("an Erdas Imagine raster", rb"EHFA_HEADER_TAG", "HFA"),
    Kind("a PCRaster map", rb"RUU CROSS SYSTEM MAP FORMAT", "PCRaster"),
    Kind("a netCDF file", rb"CDF[\x01\x02\x05]"),
    Kind("a MATLAB file", rb"MATLAB \d"),
    Kind("an HDF5 or netCDF-4 file", rb"\x89HDF"),
    Kind("an HDF4 file", rb"\x0e\x03\x13\x01"),
    Kind("a GRIB file", rb"GRIB...[\x01\x02]"),
    Kind("a GeoPackage or SQLite database", rb"SQLite format"),
    Kind("a shapefile", rb"\0\0\x27\x0a"),
    Kind("a Parquet file", rb"PAR1[\0-\x1f]"),
    ZIP,
    Kind("an Excel .xls workbook", rb"\xd0\xcf\x11\xe0"),
    Kind("a gzip archive", rb"\x1f\x8b"),
    Kind("a PNG picture", rb"\x89PNG"),
    Kind("a JPEG picture", rb"\xff\xd8\xff|\0\0\0\x0cjP"),
    Kind("a GIF picture", rb"GIF8[79]a"),
    Kind("a PDF document", rb"%PDF-"),
    Kind("a VTK file", rb"# vtk DataFile|(?:<\?xml[^>]*>)?\s*<VTKFile"),
    Kind("a gmsh file", rb'\s*(?:\$MeshFormat|\$PostFormat|View\s*")'),
    Kind("a GDAL virtual raster (VRT)", rb"(?:<\?xml[^>]*>)?\s*<VRTDataset"),
    Kind("an XML or HTML file", rb"\s*<(?:\?xml|!DOCTYPE|[A-Za-z_]+[^<>]*>\s*<)"),
    Kind("a JSON file", rb'\s*(?:\[\s*)*\{\s*"|\s*\[\s*\['),
    Kind("a ZMap grid", rb"(?:![^\n]*\n)*@[^\n]*GRID"),
    Kind("an Irap grid", rb"\s*-996\s+\d+\s+[\d.]+\s+[\d.]+\s*\n"),
    Kind("a GXF grid", rb"(?:[^\n]*\n){0,20}#POINTS\s"),
)
#: Bare numbers, which a small file beside them describes: its suffix, its start, and the kind.
_DESCRIBED = (
    (".hdr", Kind("an ENVI raster", rb"ENVI", "ENVI")),
    (".hdr", Kind("an ESRI binary grid", rb"(?i).*ncols", "EHdr")),
    (".sgrd", Kind("a SAGA grid", rb".*DATAFORMAT", "SAGA")),
    (".rdc", Kind("an Idrisi raster", rb"file format", "RST")),
)


def kind_of(path: Path) -> Kind | None:
    """None for any other file, which can only be text."""
    head = _head(path).removeprefix(b"\xef\xbb\xbf")
    found = [kind for kind in _KINDS if re.match(kind.start, head, re.DOTALL)]
    if not found and not head.startswith((b"\xff\xfe", b"\xfe\xff")) and _is_binary(head):
        found = [
            kind
            for suffix, kind in _DESCRIBED
            for other in (path.with_suffix(suffix), Path(f"{path}{suffix}"))
            if other.is_file() and re.match(kind.start, _head(other), re.DOTALL)
        ]
    return found[0] if found else None


def _is_binary(head: bytes) -> bool:
    return bool(re.search(rb"[\0-\x08\x0e-\x19\x80-\xff]", head))


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(4096)
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror}. Check its path.") from None
