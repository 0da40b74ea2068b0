"""The live view's widget. The chain only leaves things for it; it draws when it has the time."""

import atexit
import gc
import time
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from PyQt5 import QtCore, QtWidgets, sip

# isort: split
import pyqtgraph as pg  # after PyQt5, so that it takes the binding that GNU Radio uses

from gr_afdm.dsp.arrays import Array
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import LinkStatus, Report
from gr_afdm.settings.link import Link
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.view import BLACK, BLUE, COLOUR_MAP, RED
from gr_afdm.view.maps import SPAN_DB, Map, Mapper, spectrogram_map
from gr_afdm.view.micro_doppler import MicroDoppler, has_micro_doppler
from gr_afdm.view.plan import TRAIL, Layer, Plan
from gr_afdm.view.text import (
    TRACK_HEADINGS,
    badges,
    constellation_title,
    status,
    target_table,
    track_cells,
)

TICK_MS = 100
# The shares of its time that the window may spend on the plan, and on the maps. It has Python's
# lock meanwhile, so the chain waits: benchmarks/realtime.py.
PLAN_DUTY, MAPS_DUTY = 0.03, 0.015
SPECTROGRAM_S = 5.0
STALE_S = 3.0
CONSTELLATION_REPORTS = 6
_SYMBOLS = {
    "o": ("o", 9),
    "s": ("s", 10),
    "^": ("t1", 12),
    "+": ("+", 19),
    "x": ("x", 10),
    ".": ("o", 4),
}


@atexit.register
def _leave_widgets() -> None:
    """Take the widgets from PyQt's exit handler, which runs later, and leave them to the system.

    It walks a table of all Qt objects while it deletes them. Deleting a widget frees other entries
    of that table, so that one exit in twenty would crash.
    """
    for item in gc.get_objects():
        drawn = issubclass(type(item), (QtWidgets.QWidget, QtWidgets.QGraphicsItem))
        if drawn and sip.ispyowned(item):
            sip.transferto(item, None)


class _MapPanel:
    def __init__(self, layout: Any, row: int) -> None:
        self._plot, self._image = layout.addPlot(row, 1), pg.ImageItem(axisOrder="col-major")
        self._marks = pg.ScatterPlotItem(size=16, pen=pg.mkPen(RED, width=2), brush=None)
        self._plot.addItem(self._image)
        self._plot.addItem(self._marks, ignoreBounds=True)
        self._plot.getViewBox().setDefaultPadding(0)
        bar = pg.ColorBarItem((-SPAN_DB, 0), width=14, colorMap=COLOUR_MAP, interactive=False)
        bar.setImageItem(self._image, insert_in=self._plot)
        bar.getAxis("left").setLabel("dB")

    def draw(self, drawn: Map) -> None:
        self._plot.setLabels(title=drawn.title, bottom=drawn.x_label, left=drawn.y_label)
        for side in ("bottom", "left"):
            self._plot.getAxis(side).enableAutoSIPrefix(False)
        self._image.setImage(drawn.levels_db, levels=(-SPAN_DB, 0))
        dx, dy = drawn.x[1] - drawn.x[0], drawn.y[1] - drawn.y[0]
        size = dx * len(drawn.x), dy * len(drawn.y)
        self._image.setRect(QtCore.QRectF(drawn.x[0] - dx / 2, drawn.y[0] - dy / 2, *size))
        self._marks.setData(*drawn.marks.T)


class _Constellation:
    def __init__(self, layout: Any, row: int, link: Link) -> None:
        self._link, self._latest = link, deque[Array](maxlen=CONSTELLATION_REPORTS)
        self._plot = layout.addPlot(
            row, 0, title="Constellation", labels={"bottom": "I", "left": "Q"}
        )
        self._plot.setAspectLocked()
        self._plot.setMaximumWidth(260)
        layout.ci.layout.setAlignment(self._plot, QtCore.Qt.AlignHCenter)
        self._plot.setRange(xRange=(-1.5, 1.5), yRange=(-1.5, 1.5), padding=0)
        self.points = pg.ScatterPlotItem(size=3, pen=None, brush=BLUE)
        self._plot.addItem(self.points, ignoreBounds=True)

    def add(self, status: LinkStatus) -> None:
        self._latest.append(np.reshape(status.constellation, (-1, 2)))

    def draw(self, status: LinkStatus) -> None:
        self._plot.setTitle(constellation_title(self._link, status))
        self.points.setData(*np.concatenate(self._latest).T)


class _Table(QtWidgets.QTableWidget):
    def __init__(self) -> None:
        super().__init__()
        self.horizontalHeader().setSectionResizeMode(QtWidgets.QHeaderView.Stretch)
        self.verticalHeader().setDefaultSectionSize(22)
        self.setEditTriggers(QtWidgets.QAbstractItemView.NoEditTriggers)

    def fill(self, headings: list[str], rows: dict[int, list[str]]) -> None:
        """Show rows, each under its number. Without any, the last headings stay."""
        if rows:
            self.setColumnCount(len(headings))
            self.setHorizontalHeaderLabels(headings)
        self.setRowCount(len(rows))
        self.setVerticalHeaderLabels(map(str, rows))
        for row, texts in enumerate(rows.values()):
            for column, text in enumerate(texts):
                item = QtWidgets.QTableWidgetItem(text)
                item.setTextAlignment(QtCore.Qt.AlignCenter)
                self.setItem(row, column, item)


class Window(QtWidgets.QWidget):
    """`offer_report` and `offer_interval` may be called from any thread, and return at once."""

    def __init__(
        self, profile: Profile, scene: Scene | None = None, track: int | None = None
    ) -> None:
        super().__init__()
        self._profile, self._chosen = profile, track
        self._micro = (
            MicroDoppler(profile, track, SPECTROGRAM_S)
            if track or has_micro_doppler(profile)
            else None
        )
        self._plan, self._mapper = Plan(profile, scene), Mapper(profile)
        self._reports: deque[Report] = deque(maxlen=TRAIL)
        self._report: Report | None = None
        self._tensor: tuple[Array, Report] | None = None  # for the maps
        self._offered = Report(time_s=0.0, targets=())
        self._hungry_at = self._heard_at = self._rests_until = 0.0
        self._corners = np.zeros((2, 2))
        self.ended = False

        self.setWindowTitle("gr-afdm")
        self.resize(1150, 860)
        pg.setConfigOptions(background="w", foreground="k", antialias=True)
        self._graphics = graphics = pg.GraphicsLayoutWidget()
        graphics.setMinimumSize(900, 520)
        panels = 1 + (profile.rx.elements > 1) + bool(self._micro)
        self._map = graphics.addPlot(
            0,
            0,
            max(panels - bool(profile.link), 1),
            1,
            title="Plan",
            labels={"bottom": "x (m)", "left": "y (m)"},
        )
        self._map.setAspectLocked()
        self._map.showGrid(True, True, 0.2)
        self._legend = pg.LegendItem(colCount=4, verSpacing=-8, labelTextSize="8pt")
        self._legend.setMaximumHeight(50)
        self._map.layout.addItem(self._legend, 4, 1)  # under the axis, where it hides nothing
        self._lines: dict[int, Any] = {}
        self._labels: dict[str, Any] = {}
        self._panels = [_MapPanel(graphics, row) for row in range(panels)]
        self.constellation = None
        if profile.link:
            self.constellation = _Constellation(graphics, max(panels - 1, 1), profile.link)
        self.table, self.tracks = _Table(), _Table()
        self._tabs = QtWidgets.QTabWidget()
        self._tabs.setFixedHeight(150)
        self._tabs.addTab(self.table, "Targets")
        if not profile.no_tracks:
            self._tabs.addTab(self.tracks, "Tracks")
        self.tracks.cellClicked.connect(self._choose)
        self.tracks.verticalHeader().sectionClicked.connect(self._choose)
        self._has_tracked = False
        self.badges = [QtWidgets.QLabel(), QtWidgets.QLabel()]
        self.status = QtWidgets.QLabel("searching")
        self.status.setWordWrap(True)
        column = QtWidgets.QVBoxLayout(self)
        column.addLayout(row := QtWidgets.QHBoxLayout())
        for badge in self.badges:
            badge.setAlignment(QtCore.Qt.AlignCenter)
            row.addWidget(badge)
        for widget in (graphics, self._tabs, self.status):
            column.addWidget(widget, widget is graphics)
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._tick)
        self._timer.start(TICK_MS)

    def _choose(self, row: int, _column: int = 0) -> None:
        self._chosen = int(self.tracks.verticalHeaderItem(row).text())

    def offer_report(self, report: Report) -> None:
        self._reports.append(report)
        self._offered = report

    def offer_interval(self, time_s: float, observed: Observation) -> None:
        """Take an interval, which is only on loan."""
        if self._micro:
            tracks = self._offered.tracks or ()
            ids = [track.id for track in tracks]
            wanted = next((n for n in (self._chosen, self._micro.track_id, *ids) if n in ids), None)
            if wanted not in (None, self._micro.track_id):
                self._micro = MicroDoppler(self._profile, wanted, SPECTROGRAM_S)
            self._micro.add(time_s, observed, tracks, self._offered.targets)
        if self._tensor is None and time.monotonic() > self._hungry_at:
            self.offer_for_maps(time_s, observed)

    def offer_for_maps(self, time_s: float, observed: Observation) -> None:
        """Have the maps show this interval next, however long they meant to rest."""
        self._tensor = observed.tensor().copy(order="K"), replace(self._offered, time_s=time_s)

    def _tick(self) -> None:
        if time.monotonic() > self._rests_until:
            self.refresh()

    def refresh(self) -> None:
        """Draw what has come, and rest for long enough to leave the chain its time."""
        now, started = time.monotonic(), time.thread_time()
        if fresh := bool(self._reports):
            while self._reports:
                self._report = self._reports.popleft()
                self._plan.add(self._report)
                if self.constellation and self._report.link:
                    self.constellation.add(self._report.link)
            assert self._report is not None
            self._heard_at = now
            self._draw_report(self._report)
        if self._report is None:
            return
        state = (
            "ended; " if self.ended else "searching; last seen " * (now - self._heard_at > STALE_S)
        )
        self.status.setText(state + status(self._report, levels=True))
        maps_s = time.thread_time()
        if (tensor := self._tensor) is not None:
            self._draw_maps(*tensor)
        maps_s = time.thread_time() - maps_s
        if tensor is not None:
            rest_s = maps_s / MAPS_DUTY * bool(self._hungry_at)  # the first also made the filters
            self._hungry_at = now + rest_s
            if self._tensor is tensor:
                self._tensor = None
        if fresh:
            QtWidgets.QApplication.processEvents(QtCore.QEventLoop.ExcludeUserInputEvents)  # paints
            self._rests_until = now + (time.thread_time() - started - maps_s) / PLAN_DUTY

    def _draw_maps(self, tensor: Array, report: Report) -> None:
        maps = [  # they lag behind the plan
            drawn._replace(title=f"{drawn.title}, at {report.time_s:.2f} s")
            for drawn in self._mapper(tensor, report, self._corners)
        ]
        if (micro := self._micro) and (made := micro.spectrogram()):
            maps.append(spectrogram_map(made, micro.step_s))
        for panel, drawn in zip(self._panels, maps, strict=False):
            panel.draw(drawn)

    def _line(self, layer: Layer) -> Any:
        if layer.marker:
            symbol, size = _SYMBOLS[layer.marker]
            style = {"pen": None, "symbol": symbol, "symbolSize": size, "symbolPen": None}
            line = self._map.plot(symbolBrush=layer.colour, **style)
        else:
            dashes = [5, 4] if layer.dashed else None
            line = self._map.plot(
                pen=pg.mkPen(layer.colour, width=2, dash=dashes), connect="finite"
            )
        if layer.name:
            self._legend.addItem(line, layer.name)
        return line

    def _draw_labels(self, places: dict[str, Array]) -> None:
        for text in self._labels.keys() - places.keys():
            self._map.removeItem(self._labels.pop(text))
        for text, place in places.items():
            if text not in self._labels:
                self._labels[text] = pg.TextItem(text, BLACK, anchor=(-0.3, 1))
                self._map.addItem(self._labels[text], ignoreBounds=True)
            self._labels[text].setPos(*place)

    def _draw_report(self, report: Report) -> None:
        for badge, (text, colour) in zip(self.badges, badges(report), strict=False):
            if text != badge.text():
                badge.setText(text)
                badge.setStyleSheet(f"background: {colour}; color: white; font-weight: bold")
        if self.constellation and report.link:
            self.constellation.draw(report.link)
        layers, corners = self._plan.layers(report)
        for number, layer in enumerate(layers):
            if len(layer.points) and number not in self._lines:
                self._lines[number] = self._line(layer)
                self._lines[number].setZValue(-1 if layer.marker == "+" else number)
            if number in self._lines:
                self._lines[number].setData(*layer.points.T)
        self._draw_labels(
            {
                text: at
                for each in layers
                for text, at in zip(each.labels, each.points, strict=False)
            }
        )
        if np.abs(corners - self._corners).max() > 0.05 * np.ptp(
            corners[:, 0]
        ):  # or it would jitter
            self._corners, sides = corners, np.ptp(corners, axis=0)
            self._map.setAspectLocked(
                bool(sides[1] < 2 * sides[0])
            )  # or a road's lanes would merge
            self._map.setRange(xRange=corners[:, 0], yRange=corners[:, 1], padding=0)
        headings, rows = target_table(report.targets)
        self.table.fill(headings, dict(enumerate(rows, 1)))
        self.tracks.fill(
            TRACK_HEADINGS, {track.id: track_cells(track) for track in report.tracks or ()}
        )
        if report.tracks and not self._has_tracked:  # once, so that the user's own choice stands
            self._has_tracked = True
            self._tabs.setCurrentWidget(self.tracks)
