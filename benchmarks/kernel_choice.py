"""Time every kernel on rings of many sizes, to show where pyFFTW overtakes the fused transform.

python benchmarks/kernel_choice.py
"""

from symfb import Controller
from symfb.bench import in_turns, markdown_table, random_design, stepping
from symfb.kernel.choice import KERNELS

# Cell counts with small factors, and then primes, which cannot be taken several cells as one.
SIZES = [
    (4, 22), (15, 12), (32, 1), (40, 14), (64, 8), (128, 8), (256, 4), (512, 2), (1024, 1),
    (2048, 1), (4096, 1),
    (37, 8), (61, 8), (97, 8), (127, 4), (251, 4), (257, 1), (257, 4), (509, 2),
]  # fmt: skip


def main() -> None:
    rows = [["Cells × block", "Chosen", *(f"`{name}`, µs" for name in KERNELS), "Chosen ÷ fastest"]]
    for cells, block in SIZES:
        design = random_design(cells, block)
        us = in_turns({name: stepping(Controller(design, kernel=name)) for name in KERNELS})
        chosen = Controller(design).kernel
        figures = [*us.values(), us[chosen] / min(us.values())]
        rows.append([f"{cells} × {block}", chosen, *(f"{figure:.2f}" for figure in figures)])
    print(markdown_table(rows, text_columns=2))


if __name__ == "__main__":
    main()
