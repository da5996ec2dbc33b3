"""nbval's kernels are forked from one process that has the libraries loaded.

Importing them takes most of a quick notebook's time. The kernels talk over socket files, since
those that start together can race for ports.
"""

import functools
import multiprocessing.util
import os
import sys
import tempfile
from typing import Any

import nbval.kernel
import pytest
from jupyter_client.provisioning import LocalProvisioner

from workflow.sockets import socket_folder

# xarray imports dask on first use, if it is installed.
_LOADED = [
    *("mlpaper.compendium", "scipy.stats", "h5netcdf", "dask.array", "distributed"),
    *("ipykernel.kernelapp", "ipykernel.debugger", "pytest"),
]
_KERNEL = """
import os
from ipykernel.kernelapp import IPKernelApp
os.setsid()
os.chdir(folder)
IPKernelApp.launch_instance(arguments)
"""


class _Forked:
    """As much of `subprocess.Popen` as Jupyter uses."""

    stdin = stdout = stderr = None

    def __init__(self, arguments: list[str], folder: str) -> None:
        names = {"arguments": arguments, "folder": folder}
        context = multiprocessing.get_context("forkserver")
        self._process = context.Process(target=exec, args=(_KERNEL, names))
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def poll(self) -> int | None:
        return self._process.exitcode

    def wait(self) -> int | None:
        self._process.join()
        return self.poll()


class _Provisioner(LocalProvisioner):
    async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
        self.process = _Forked(cmd[cmd.index("-f") :], options.get("cwd") or os.getcwd())
        self.pid = self.pgid = self.process.pid
        return self.connection_info


class _Manager(nbval.kernel.KernelManager):
    def start_kernel(self, **options: Any) -> None:
        self.provisioner = _Provisioner(kernel_spec=self.kernel_spec, parent=self)
        super().start_kernel(**options)


def pytest_configure(config: pytest.Config) -> None:
    config.option.nbval_sanitize_with = os.path.join(os.path.dirname(__file__), "times.cfg")
    if sys.platform != "win32":
        sockets = socket_folder()
        config.add_cleanup(sockets.cleanup)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(tempfile, "tempdir", os.path.dirname(sockets.name))
            multiprocessing.util.get_temp_dir()  # which it keeps, for the fork server's socket
        os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
        multiprocessing.set_forkserver_preload(_LOADED)
        nbval.kernel.KernelManager = functools.partial(
            _Manager, transport="ipc", ip=f"{sockets.name}/k"
        )
