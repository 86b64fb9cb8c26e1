"""The results seen from above, and their export as GeoTIFF and GeoPackage."""
