"""The core's three entries, as the compiler needs them. Only the build imports this."""

from ioc.realtime.datagrams import listen
from ioc.realtime.frame import call_core
from ioc.realtime.inlets import libca_callback

EXPORTS = {
    "symfb_call_core": (call_core, "i8(i8, i8, i8, i8, i8, f8)"),
    "symfb_listen": (listen, "void(i8)"),
    "symfb_on_event": libca_callback(),
}
