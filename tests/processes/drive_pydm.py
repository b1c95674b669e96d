"""Runs real PyDM on a screen, off screen, and answers one line of JSON for each line of Python."""

import json
import os
import sys
import sysconfig
import threading
from queue import Empty, SimpleQueue

os.environ["QT_QPA_PLATFORM"] = "offscreen"
os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])

from pydm import PyDMApplication, data_plugins
from pydm.widgets import PyDMLabel, PyDMLineEdit, PyDMPushButton
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QLabel, QTabWidget

hidden = {"hide_nav_bar": True, "hide_menu_bar": True, "hide_status_bar": True}
application = PyDMApplication(ui_file=sys.argv[1], command_line_args=[], **hidden)
window, lines = application.main_window, SimpleQueue()


def connections():
    """By pyepics's word. A race in PyDM now and then leaves its own flag down."""
    found = data_plugins.plugin_for_address("ca://").connections
    return {name: bool(connection.pv.connected) for name, connection in found.items()}


def find(kind, pv):
    return [widget for widget in window.findChildren(kind) if widget.channel == f"ca://{pv}"]


def click(pv, text):
    (button,) = (button for button in find(PyDMPushButton, pv) if button.text() == text)
    QTest.mouseClick(button, Qt.LeftButton)


def enter(pv, text):
    (entry,) = find(PyDMLineEdit, pv)
    entry.selectAll()
    QTest.keyClicks(entry, text)
    QTest.keyClick(entry, Qt.Key_Return)


def shown(pv):
    """The text, and the colour behind it."""
    label = find(PyDMLabel, pv)[0]
    return label.text(), label.grab().toImage().pixelColor(label.width() - 4, 3).name()


def plain_labels():
    return [one.text() for one in window.findChildren(QLabel) if one.textFormat() == Qt.PlainText]


def screenshot(path, page=0):
    max(window.findChildren(QTabWidget), key=QTabWidget.width).setCurrentIndex(page)
    QTest.qWait(400)
    return window.grab().save(path)


def answer():
    try:
        line = lines.get_nowait()
    except Empty:
        return
    try:
        print(json.dumps(eval(line)), flush=True)
    except Exception as error:
        print(json.dumps({"error": repr(error)}), flush=True)


def read():
    for line in sys.stdin:
        lines.put(line)
    os._exit(0)


threading.Thread(target=read, daemon=True).start()
timer = QTimer(timeout=answer, interval=10)
timer.start()
application.exec_()
