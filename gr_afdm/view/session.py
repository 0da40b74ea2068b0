"""Showing the live view while a command works."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from gr_afdm.errors import AfdmError, log
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.system.children import python_command


def require_display(instead: str, for_qt: bool = True) -> None:
    """Refuse to go on where no window can open. Qt has platforms that need no screen."""
    keys = ["DISPLAY", "WAYLAND_DISPLAY"] + ["QT_QPA_PLATFORM"] * for_qt
    named = any(map(os.environ.get, keys))
    if sys.platform == "linux" and not named:
        raise AfdmError(f"there is no display. {instead}")


def open_window(profile: Profile, scene: Scene | None, track: int | None = None) -> Any:
    """Return the live view's widget, starting Qt if nothing has."""
    instead = "Use --plot FILE for a still picture."
    require_display(instead)
    try:
        from PyQt5.QtWidgets import QApplication

        from gr_afdm.view.window import Window
    except ImportError as error:
        raise AfdmError(
            f"the live view lacks {error.name}: pip install pyqtgraph PyQt5. {instead}"
        ) from None
    application = QApplication.instance()
    if application is None:
        trial = "from PyQt5.QtWidgets import QApplication; QApplication([])"  # it may abort
        if subprocess.run(python_command(trial), capture_output=True).returncode:
            raise AfdmError(f"Qt cannot open the display. {instead}")
        application = QApplication([])
    window: Any = Window(profile, scene, track)
    window.application = application  # it must live as long as the window
    return window


def show_while(window: Any, work: Callable[[], None], stop: threading.Event) -> None:
    """Do `work` in a thread, and keep the window until it is closed. Closing it sets `stop`."""
    raised: list[BaseException] = []

    def guarded() -> None:
        try:
            work()
        except BaseException as error:
            raised.append(error)

    # Ctrl-C may strike inside a paint event, from which Qt lets no exception out.
    hook, sys.excepthook = sys.excepthook, lambda _kind, error, _trace: raised.append(error)
    thread = threading.Thread(target=guarded, daemon=True)
    unseen = window.application.platformName() == "offscreen"
    window.show()
    thread.start()
    try:
        while window.isVisible() and not raised and not (unseen and window.ended):
            if not (thread.is_alive() or window.ended):
                window.ended = True
                window.refresh()
                log.info("Finished. Close the window to leave.")
            window.application.processEvents()
            time.sleep(0.02)
    finally:
        stop.set()
        thread.join(15)
        window.close()
        sys.excepthook = hook
    if raised:
        raise raised[0]
