"""The live view as a Qt block."""

import os
from collections.abc import Iterator
from typing import Any

import pmt

from gr_afdm.blocks.base import INTERVAL, Block, Piece, ProfileLike, Tag, from_tag
from gr_afdm.blocks.receive import tensor_length
from gr_afdm.blocks.sense import PORT, unpack
from gr_afdm.dsp.arrays import Array
from gr_afdm.pipeline.chain import Sensed
from gr_afdm.report import Report
from gr_afdm.settings.profile import load_profile
from gr_afdm.settings.scene import Scene, load_scene
from gr_afdm.view.session import open_window


class LiveView(Block):
    """Draws the tensors on its stream and the reports on its port `reports`, at its own pace.

    With `scene`, it draws the truth too. Add `widget` to a Qt layout, or show it.
    """

    def __init__(
        self, profile: ProfileLike, scene: str | os.PathLike[str] | Scene | None = None
    ) -> None:
        profile = load_profile(profile).at_one_stop()
        super().__init__(profile, [tensor_length(profile)], [])
        self.widget = open_window(profile, load_scene(scene) if scene else None)
        self._report, self._count = Report(time_s=0.0, targets=()), 0
        self.message_port_register_in(PORT)
        self.set_msg_handler(PORT, self.handle)

    def handle(self, message: Any) -> None:
        self._report = Report.from_dict(pmt.to_python(message))
        self.widget.offer_report(self._report)

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        times_s = {tag.at: from_tag(tag.value).time_s for tag in tags if tag.key == INTERVAL}
        for at, item in enumerate(ports[0]):
            observed = Sensed(self._report, unpack(item, self.profile)).corrected()
            self.widget.offer_interval(
                times_s.get(at, self._count * self.profile.interval_s), observed
            )
            self._count += 1
        yield from ()
