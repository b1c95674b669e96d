"""What decides for one plane's loop. Only `runner` has a thread and a clock.

The `Supervisor` takes the operators' requests, and owns these parts:

    ring        what is known of the ring, and its faults; with `pace`, `answers` and `recorder`
    machine     Open, Closed, Held or Tripped, and what leads from one to another
    settings    the operators' settings in force
    switching   changes of stages, devices and designs
    outages     the devices that were taken out
    open_loop   `moves`, single steps and a `measurement`
    run         a `closed_loop`, with its holds, `bpm_guards` and `corrector_guards`
"""

from ioc.supervisor.status import Progress, Settings, State, Status
from ioc.supervisor.supervisor import Supervisor

__all__ = ["Progress", "Settings", "State", "Status", "Supervisor"]
