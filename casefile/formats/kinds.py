"""What a data file is, by its first bytes and never by its name."""

import re
from dataclasses import dataclass
from pathlib import Path

from brinkflow.core.errors import InputError


@dataclass(frozen=True)
class FileFormat:
    """What users call a format, the pattern of its start, and the GDAL driver that may read it."""

    name: str
    start: bytes
    driver: str = ""


NUMPY = FileFormat("a NumPy array", rb"\x93NUMPY")
ZIP = FileFormat("a ZIP archive, such as an Excel .xlsx, an .ods or a NumPy .npz", rb"PK\x03\x04")
TIFF = FileFormat("a GeoTIFF", rb"II[*+]\0|MM\0[*+]", "GTiff")
#: No format with a driver can point to another file or to a server, as GDAL's VRT and WMS do.
_FORMATS = (
    NUMPY,
    TIFF,
    FileFormat("a Surfer 6 grid", rb"DSBB", "GSBG"),
    FileFormat("a Surfer 7 grid", rb"DSRB", "GS7BG"),
    FileFormat("an Erdas Imagine raster", rb"EHFA_HEADER_TAG", "HFA"),
    FileFormat("a PCRaster map", rb"RUU CROSS SYSTEM MAP FORMAT", "PCRaster"),
    FileFormat("a netCDF file", rb"CDF[\x01\x02\x05]"),
    FileFormat("a MATLAB file", rb"MATLAB \d"),
    FileFormat("an HDF5 or netCDF-4 file", rb"\x89HDF"),
    FileFormat("an HDF4 file", rb"\x0e\x03\x13\x01"),
    FileFormat("a GRIB file", rb"GRIB...[\x01\x02]"),
    FileFormat("a GeoPackage or SQLite database", rb"SQLite format"),
    FileFormat("a shapefile", rb"\0\0\x27\x0a"),
    FileFormat("a Parquet file", rb"PAR1[\0-\x1f]"),
    ZIP,
    FileFormat("an Excel .xls workbook", rb"\xd0\xcf\x11\xe0"),
    FileFormat("a gzip archive", rb"\x1f\x8b"),
    FileFormat("a PNG picture", rb"\x89PNG"),
    FileFormat("a JPEG picture", rb"\xff\xd8\xff|\0\0\0\x0cjP"),
    FileFormat("a GIF picture", rb"GIF8[79]a"),
    FileFormat("a PDF document", rb"%PDF-"),
    FileFormat("a VTK file", rb"# vtk DataFile|(?:<\?xml[^>]*>)?\s*<VTKFile"),
    FileFormat("a gmsh file", rb'\s*(?:\$MeshFormat|\$PostFormat|View\s*")'),
    FileFormat("a GDAL virtual raster (VRT)", rb"(?:<\?xml[^>]*>)?\s*<VRTDataset"),
    FileFormat("an XML or HTML file", rb"\s*<(?:\?xml|!DOCTYPE|[A-Za-z_]+[^<>]*>\s*<)"),
    FileFormat("a JSON file", rb'\s*(?:\[\s*)*\{\s*"|\s*\[\s*\['),
    FileFormat("a ZMap grid", rb"(?:![^\n]*\n)*@[^\n]*GRID"),
    FileFormat("an Irap grid", rb"\s*-996\s+\d+\s+[\d.]+\s+[\d.]+\s*\n"),
    FileFormat("a GXF grid", rb"(?:[^\n]*\n){0,20}#POINTS\s"),
)
#: Bare numbers, which a small file beside them describes: that file's suffix, and the format.
_DESCRIBED = (
    (".hdr", FileFormat("an ENVI raster", rb"ENVI", "ENVI")),
    (".hdr", FileFormat("an ESRI binary grid", rb"(?i).*ncols", "EHdr")),
    (".sgrd", FileFormat("a SAGA grid", rb".*DATAFORMAT", "SAGA")),
    (".rdc", FileFormat("an Idrisi raster", rb"file format", "RST")),
)


def format_of(path: Path) -> FileFormat | None:
    """A file's format; None if it has no known one, and so can only be text."""
    head = _head(path).removeprefix(b"\xef\xbb\xbf")
    found = [
        file_format for file_format in _FORMATS if re.match(file_format.start, head, re.DOTALL)
    ]
    if not found and not head.startswith((b"\xff\xfe", b"\xfe\xff")) and _is_binary(head):
        found = [
            file_format
            for suffix, file_format in _DESCRIBED
            for other in (path.with_suffix(suffix), Path(f"{path}{suffix}"))
            if other.is_file() and re.match(file_format.start, _head(other), re.DOTALL)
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
