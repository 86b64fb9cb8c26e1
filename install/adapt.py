"""Makes the conda environment that runs this work as a venv does: with no activation.

It is run once, on a new environment.
"""

import os
import re
import shlex
import sys
import sysconfig
import venv
from pathlib import Path

PREFIX = Path(sys.prefix)


def name_the_compiler() -> None:
    """Python's build settings call for `gcc` on PATH, and split a folder's name at a space."""
    settings = {}
    for name in ("CC", "CFLAGS", "LDSHARED"):
        words = sysconfig.get_config_var(name)
        words = f"{PREFIX}/bin/{words}" if words.startswith("gcc ") else words
        settings[name] = words.replace(str(PREFIX), shlex.quote(str(PREFIX)))
    [module] = [module for name, module in sys.modules.items() if name.startswith("_sysconfigdata")]
    with open(str(module.__file__), "a") as file:
        file.write(f"\nbuild_time_vars.update({settings!a})\n")


def escape_gcc_specs() -> None:
    """They too would split the folder's name."""
    escaped = re.sub(r"([ %|])", r"\\\1", str(PREFIX))
    for path in PREFIX.glob("lib/gcc/*/*/*specs"):
        text = path.read_bytes().replace(bytes(PREFIX), os.fsencode(escaped))
        path.unlink()  # it may be a hard link into the cache of packages
        path.write_bytes(text)


def show_mesa_to_egl() -> None:
    """EGL looks for its drivers under etc/, and Mesa lists its own under share/."""
    (PREFIX / "etc" / "glvnd").symlink_to("../share/glvnd")


def act_as_venv() -> None:
    """Keep out the packages under ~/.local, and offer `source .venv/bin/activate`."""
    (PREFIX / "pyvenv.cfg").write_text("include-system-site-packages = false\n")
    builder = venv.EnvBuilder()
    builder.setup_scripts(builder.ensure_directories(sys.prefix))


if __name__ == "__main__":
    name_the_compiler()
    escape_gcc_specs()
    show_mesa_to_egl()
    act_as_venv()
