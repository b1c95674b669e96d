"""Time every kernel on rings of many sizes, beside the one that symfb chooses.

python benchmarks/kernel_choice.py
"""

from symfb.bench import random_design, time_step
from symfb.kernel import KERNELS

SIZES = [
    (4, 22), (8, 64), (15, 12), (32, 1), (37, 8), (40, 4), (40, 14),
    (64, 4), (64, 8), (80, 8), (97, 8), (128, 8), (256, 4),
]  # fmt: skip


def main() -> None:
    print("cells x block  " + "".join(f"{name:>8}" for name in KERNELS) + "  chosen  / fastest")
    for cells, block in SIZES:
        design = random_design(cells, block)
        times = {name: time_step(design, name).step_us for name in KERNELS}
        chosen = time_step(design).kernel
        print(
            f"{f'{cells} x {block}':<15}"
            + "".join(f"{us:8.2f}" for us in times.values())
            + f"  {chosen:<6}  {times[chosen] / min(times.values()):9.2f}"
        )


if __name__ == "__main__":
    main()
