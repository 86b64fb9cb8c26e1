"""Installs exactly the files of linux-64.lock:  fetch.py CACHE DRAFT PREFIX

The packages go into the folder DRAFT, and work once it is renamed to PREFIX. CACHE keeps downloads.
This runs on the user's own Python, which may be 3.10, and needs only py-rattler.
"""

import asyncio
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from rattler import BuildString, Channel, PackageRecord, RepoDataRecord, install
from rattler.exceptions import InstallerError
from rattler.networking import Client


def locked_packages(channel: str) -> Iterator[RepoDataRecord]:
    """The package of each line of the lock file, to be downloaded from this channel's address."""
    for line in Path(__file__).with_name("linux-64.lock").read_text().splitlines()[1:]:
        path, sha256, noarch = line.split()
        subdir, file = path.split("/")
        name, version, build = re.sub(r"\.(conda|tar\.bz2)$", "", file).rsplit("-", 2)
        package = PackageRecord(
            name,
            version,
            BuildString(build),
            0,
            subdir,
            sha256=bytes.fromhex(sha256),
            noarch=None if noarch == "-" else noarch,
        )
        yield RepoDataRecord(package, file, f"{channel}/{path}", channel)


def main() -> int:
    cache, draft, prefix = map(Path, sys.argv[1:])
    channel = Channel(os.environ.get("BRINKFLOW_CHANNEL") or "conda-forge").base_url.rstrip("/")
    try:
        asyncio.run(
            install(
                list(locked_packages(channel)),
                draft,
                cache_dir=cache,
                alternative_target_prefix=prefix,
                client=Client.default_client(),  # it retries a failed download
                show_progress=sys.stderr.isatty(),
            )
        )
    except InstallerError as error:
        print(
            f"{error}\nThe packages could not be installed. They need 5 GB of disk, and access to "
            "conda-forge, or to a mirror of it whose address is in BRINKFLOW_CHANNEL.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    os._exit(main())  # py-rattler's threads can crash an interpreter that shuts down
