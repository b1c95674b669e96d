"""The demo's processes, which end with it however it ends."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from symfb.errors import RunError

_STOP_SECONDS = 3


@dataclass(frozen=True)
class Child:
    name: str
    port: int
    process: subprocess.Popen[bytes]

    def check_alive(self) -> None:
        if (status := self.process.poll()) is not None:
            how = f"by signal {-status}" if status < 0 else f"with status {status}"
            raise RunError(f"{self.name} has ended, {how}")


@contextmanager
def running(name: str, port: int, module: str, *arguments: str) -> Iterator[Child]:
    """A child watches its standard input, which closes even if the demo is killed outright."""
    with subprocess.Popen(
        # -P: a folder here that is called ioc or tuning must not hide the package.
        [sys.executable, "-P", "-m", module, *arguments, "--quiet", "--exit-on-eof"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"EPICS_CA_SERVER_PORT": str(port)},
        # Ctrl-C reaches only the demo, which stops the feedback before the ring.
        start_new_session=True,
    ) as process:
        try:
            yield Child(name, port, process)
        finally:
            process.terminate()
            try:
                process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
