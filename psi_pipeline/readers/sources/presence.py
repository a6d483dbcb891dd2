"""Whether the files that an earlier run read are still there."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Iterable

from psi_pipeline.readers.sources.stores import file_system
from psi_pipeline.readers.sources.urls import is_database, is_url, is_web


def _gone_from(folder: str, names: list[str]) -> list[str]:
    """One listing for a remote folder. What cannot be listed is not known to be gone."""
    try:
        fs, path = file_system(folder)
        present = {posixpath.basename(file) for file in fs.ls(path, detail=False)}
    except FileNotFoundError:
        return names
    except Exception:  # each file system has exceptions of its own
        return []
    return [name for name in names if posixpath.basename(name) not in present]


def gone_among(names: Iterable[str]) -> list[str]:
    """Of local files and objects in stores. Web servers and databases are not asked."""
    gone, remote = [], defaultdict(list)
    for name in names:
        if not is_url(name):
            # A name with escapes stands for bytes that are not UTF-8, and cannot be looked up.
            if "\\udc" not in name and not os.path.exists(name):
                gone.append(name)
        elif not is_database(name) and not is_web(name):
            remote[posixpath.dirname(name)].append(name)
    return gone + [name for item in remote.items() for name in _gone_from(*item)]
