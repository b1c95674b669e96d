"""How much a report or a simulation takes on. The work grows as the cube of the devices."""

from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import PathLike

MOST_DEVICES = 2048
MOST_DESIGNS = 8


def check_size(design: Design) -> None:
    bpms = design.response.bpms
    correctors = max(one.response.correctors for one in design.stages)
    if max(bpms, correctors) > MOST_DEVICES:
        raise InputError(
            f"the design is {bpms} x {correctors}, past the limit of {MOST_DEVICES} devices a side "
            "for reports and simulations"
        )


def load_design(source: Design | PathLike) -> Design:
    if isinstance(source, Design):
        check_size(source)
        return source
    design = Design.load(source)
    with about(source):
        check_size(design)
    return design
