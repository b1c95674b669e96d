"""Runs real PyDM on a screen, off screen, and answers one line of JSON for each line of Python."""

import json
import os
import sys
import threading
from queue import Empty, SimpleQueue

os.environ["QT_QPA_PLATFORM"] = "offscreen"

import numpy as np
from pydm import PyDMApplication, data_plugins
from pydm.widgets import (
    PyDMByteIndicator,
    PyDMLabel,
    PyDMLineEdit,
    PyDMPushButton,
    PyDMWaveformPlot,
)
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QLabel, QMessageBox, QTabWidget

from ioc.panels import pydm_ui

pydm_ui.prepare()
hidden = {"hide_nav_bar": True, "hide_menu_bar": True, "hide_status_bar": True}
application = PyDMApplication(ui_file=sys.argv[1], command_line_args=[], **hidden)
window, lines = application.main_window, SimpleQueue()


def connections():
    found = data_plugins.plugin_for_address("ca://").connections
    return [name for name, connection in found.items() if connection.connected]


def lose_the_race(pv):
    """As PyDM does when a PV connects just while its widget is added."""
    data_plugins.plugin_for_address("ca://").connections[pv].send_connection_state(conn=False)


def resize(width, height):
    """The size of the largest plot in view, once the window has this size."""
    window.resize(width, height)
    QTest.qWait(200)
    plots = [one for one in window.findChildren(PyDMWaveformPlot) if one.isVisible()]
    return max(((one.height(), one.width()) for one in plots), default=None)


def find(kind, pv):
    return [widget for widget in window.findChildren(kind) if widget.channel == f"ca://{pv}"]


def click(pv, text):
    """Whether the button is ready. The click comes later, because a question would not return."""
    buttons = find(PyDMPushButton, pv)
    button = next(one for one in buttons if text in (one.text(), not one.text() and one.pressValue))
    if ready := button.isEnabled() and button.value is not None:
        QTimer.singleShot(0, lambda: QTest.mouseClick(button, Qt.LeftButton))
    return ready


def question():
    box = application.activeModalWidget()
    return box and box.text()


def reply(word):
    QTest.mouseClick(
        application.activeModalWidget().button(getattr(QMessageBox, word)), Qt.LeftButton
    )


def type_in(pv, text):
    """Whether the field is ready. It writes nothing until it has had a value."""
    entry = find(PyDMLineEdit, pv)[0]
    if ready := entry.isEnabled() and entry.value is not None:
        entry.selectAll()
        QTest.keyClicks(entry, text)
        QTest.keyClick(entry, Qt.Key_Return)
    return ready


def shown(pv):
    """The text, and the colour behind it."""
    label = find(PyDMLabel, pv)[0]
    return label.text(), label.grab().toImage().pixelColor(label.width() - 4, 3).name()


def lamp(pv):
    picture = find(PyDMByteIndicator, pv)[0].grab().toImage()
    return picture.pixelColor(picture.rect().center()).name()


def plotted(pv):
    """The points that are drawn, and the ranges of the axes, of the plot in view with that PV."""
    curve = next(
        curve
        for plot in window.findChildren(PyDMWaveformPlot)
        for curve in plot._curves
        if plot.isVisible() and curve.y_address == f"ca://{pv}"
    )
    points = np.zeros((0, 2)) if curve.yData is None else np.c_[curve.xData, curve.yData]
    return points[np.isfinite(points[:, 1])].tolist(), curve.getViewBox().viewRange()


def plain_labels():
    assert all(one.textFormat() == Qt.PlainText for one in window.findChildren(PyDMLabel))
    return [one.text() for one in window.findChildren(QLabel) if one.textFormat() == Qt.PlainText]


def turn_to(title):
    for tabs in window.findChildren(QTabWidget):
        for index in range(tabs.count()):
            if tabs.isVisible() and tabs.tabText(index) == title:
                tabs.setCurrentIndex(index)


def screenshot(path):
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
