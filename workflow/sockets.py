"""A place for the socket files that notebooks' kernels talk over."""

import os
import sys
import tempfile

# A socket's path has at most 103 bytes on macOS, and the names inside the folder take up to 48.
_LONGEST_FOLDER = 55


def socket_folder() -> tempfile.TemporaryDirectory[str]:
    """A private folder in TMPDIR or, if that path is too long for sockets, in a shorter one."""
    usual = tempfile.gettempdir()
    for parent in usual, os.environ.get("XDG_RUNTIME_DIR", ""), "/tmp", "/var/tmp", "/dev/shm":
        fits = sys.platform == "win32" or len(os.fsencode(parent)) <= _LONGEST_FOLDER
        if fits and os.access(parent, os.W_OK | os.X_OK):
            return tempfile.TemporaryDirectory(dir=parent)
    raise OSError(
        f"TMPDIR={usual} is too long a path for sockets, and /tmp cannot be written; set TMPDIR to "
        f"a folder whose path has at most {_LONGEST_FOLDER} characters"
    )
