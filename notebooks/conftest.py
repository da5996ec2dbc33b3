"""Kernels that nbval starts together can race for ports, but not for socket files."""

import functools
import sys
import tempfile

import nbval.kernel
import pytest


def pytest_configure(config: pytest.Config) -> None:
    if sys.platform != "win32":
        sockets = tempfile.TemporaryDirectory()
        config.add_cleanup(sockets.cleanup)
        nbval.kernel.KernelManager = functools.partial(
            nbval.kernel.KernelManager, transport="ipc", ip=f"{sockets.name}/k"
        )
