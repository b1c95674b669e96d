"""Time the native lmi and bmi on one matrix, beside CVXPY with SCS, on one thread.

python benchmarks/solvers.py [FILE [SYMMETRY]]

Without a file it takes the embedded ring's vertical plane.
"""

import statistics
import sys
import time

from threadpoolctl import threadpool_limits

import symfb
import tuning
import tuning.sdp.methods  # So that importing CVXPY is not counted against it.

RUNS = 3


def main(file: str | None = None, symmetry: str = "bc-cs:4") -> None:
    response = symfb.load_response(file, "y") if file else symfb.embedded_response("y")
    print("| Method | Solver | Seconds | ÷ native | Objective | Duality gap |")
    print("| --- " * 6 + "|")
    seconds = {}
    for method, solver in (("lmi", "native"), ("lmi", "scs"), ("bmi", "native")):
        times = []
        for _ in range(RUNS):
            started = time.perf_counter()
            report = tuning.tune(response, method, symmetry, solver=solver).report
            times.append(time.perf_counter() - started)
        seconds[method, solver] = statistics.median(times)
        ratio = seconds[method, solver] / seconds[method, "native"]
        gap = "" if report["gap"] is None else f"{report['gap']:.3%}"
        print(
            f"| `{method}` | `{solver}` | {seconds[method, solver]:.2f} | {ratio:.0f} "
            f"| {report['objective']:.5f} | {gap} |",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
