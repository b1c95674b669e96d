"""The methods and their defaults. The command line reads them without importing NumPy."""

METHODS = ("auto", "dense", "frobenius")
MAX_LOSS_DB = 0.5
REGULARISATION = 0.005


def default_regularisation(method: str) -> float:
    """The paper's own methods follow the paper, which has none."""
    return REGULARISATION if method in ("auto", "dense") else 0.0
