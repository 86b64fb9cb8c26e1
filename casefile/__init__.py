"""TOML, expressions and rasters into a typed, checked case."""
