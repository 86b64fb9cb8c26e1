"""Renews the gallery's pictures, from the demos' folders NAME.out in the working directory."""

import re
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parent

for picture, name in re.findall(
    r"!\[(\S+)\]\(gallery/(\w+).png\)", (DOCS / "gallery.md").read_text()
):
    image = Image.open(f"{name}.out/{picture}").convert("RGB")
    image.thumbnail((900, 640), Image.Resampling.LANCZOS)
    image.quantize(dither=Image.Dither.NONE).save(DOCS / "gallery" / f"{name}.png", optimize=True)

# `brinkflow check valley.out/valley.toml` draws the second tutorial's picture.
if Path("valley-site.png").exists():
    image = Image.open("valley-site.png").convert("RGB")
    image.thumbnail((900, 900), Image.Resampling.LANCZOS)
    image.quantize(dither=Image.Dither.NONE).save(DOCS / "valley-site.png", optimize=True)
