"""Read HDF5 in a process of its own.

One damaged byte can make the HDF5 library loop for ever, or take gigabytes, and only the operating
system can stop it.
"""

import io
import json
import os
import resource
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from symfb.errors import InputError
from symfb.readers.options import Options
from symfb.response import Response

_SECONDS, _SECONDS_PER_BYTE = 5, 3e-6
_SURVEY_BYTES = 2**28


def responses(file: BinaryIO, options: Options, *, matlab: bool) -> list[Response]:
    request = json.dumps({"options": asdict(options), "matlab": matlab}, default=int)
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__, request],
        stdin=file,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        check=False,
    )
    if child.returncode < 0:
        raise ValueError("the HDF5 library crashed or hung on it")
    if child.returncode:
        raise ValueError(child.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    output = io.BytesIO(child.stdout)
    answer = json.loads(output.readline())
    if isinstance(answer, str):
        raise InputError(answer)
    return [Response(np.load(output, allow_pickle=False), **labels) for labels in answer]


@contextmanager
def _limited(kind: int, most: int) -> Iterator[None]:
    soft, hard = resource.getrlimit(kind)
    resource.setrlimit(kind, (most if soft == resource.RLIM_INFINITY else min(most, soft), hard))
    try:
        yield
    finally:
        resource.setrlimit(kind, (soft, hard))


def _read(file: BinaryIO, options: dict[str, Any], matlab: bool) -> list[Response]:
    from symfb.readers import hdf5, variables

    size = os.fstat(file.fileno()).st_size
    # Processor time, so that a busy machine does not make a sound file look damaged.
    seconds = _SECONDS + int(size * _SECONDS_PER_BYTE)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    with _limited(resource.RLIMIT_CORE, 0):
        with (
            _limited(resource.RLIMIT_CPU, seconds),
            _limited(resource.RLIMIT_AS, mapped + _SURVEY_BYTES + 4 * size),
        ):
            struct = hdf5.read(file, matlab=matlab)
        with _limited(resource.RLIMIT_CPU, 10 * seconds):
            return variables.responses(struct, Options(**options))


def _answer(request: str) -> bytes:
    """A line of JSON, which is a refusal or each response's labels, and then the matrices."""
    try:
        found = _read(sys.stdin.buffer, **json.loads(request))
    except InputError as error:
        return json.dumps(str(error)).encode()
    labels = [{key: item for key, item in vars(one).items() if key != "matrix"} for one in found]
    output = io.BytesIO()
    output.write(json.dumps(labels).encode() + b"\n")
    for response in found:
        np.save(output, response.matrix)
    return output.getvalue()


if __name__ == "__main__":
    sys.stdout.buffer.write(_answer(sys.argv[1]))
