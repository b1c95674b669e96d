"""One plane's loop, as a state machine with no I/O and no clock of its own."""

from ioc.supervisor.correctors import Write
from ioc.supervisor.limits import Limits, Mode
from ioc.supervisor.machine import Supervisor
from ioc.supervisor.status import Progress, Settings, State, Status

__all__ = ["Limits", "Mode", "Progress", "Settings", "State", "Status", "Supervisor", "Write"]
