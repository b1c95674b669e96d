"""The grades of figures."""

from typing import Literal, get_args

Grade = Literal["good", "caution", "poor"]

PEAK_DB = 6.0, 12.0  # where it calls for care, and where it is poor
UNSEEN_DB = 0.005

_POOR_LOSS_DB = 3.0


def worst(*grades: Grade) -> Grade:
    return max(grades, key=get_args(Grade).index)


def at_least(value: float, limits: tuple[float, float]) -> Grade:
    return "good" if value >= limits[0] else "caution" if value >= limits[1] else "poor"


def at_most(value: float, limits: tuple[float, float]) -> Grade:
    return at_least(-value, (-limits[0], -limits[1]))


def loss_grade(tolerance_db: float, loss_db: float) -> Grade:
    return at_most(loss_db, (min(tolerance_db + UNSEEN_DB, _POOR_LOSS_DB), _POOR_LOSS_DB))
