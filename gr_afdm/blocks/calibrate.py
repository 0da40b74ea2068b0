"""Calibration as a block."""

import sys
from collections.abc import Iterator
from pathlib import Path

from gr_afdm.blocks.base import Block, Piece, ProfileLike, Tag, ends
from gr_afdm.blocks.streams import Untagger
from gr_afdm.calibration.reference import LIVE_INTERVALS, calibrate_snapshot
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.pipeline.jobs import known_path
from gr_afdm.settings.profile import load_profile
from gr_afdm.system.files import PathLike
from gr_afdm.system.outputs import check_writable
from gr_afdm.view.text import describe_calibration


class Calibrator(Block):
    """Listens to one known path for a few intervals, writes the calibration, and ends.

    Its input is a radio's or a recording's. A `range_m` of 0 is far, as for a cable.
    """

    def __init__(
        self,
        profile: ProfileLike,
        out: PathLike,
        aoa_deg: float = 0.0,
        aod_deg: float = 0.0,
        range_m: float = 0.0,
        overwrite: bool = False,
    ) -> None:
        profile = load_profile(profile)
        self._path, self._out, self._overwrite = (
            known_path(aoa_deg, aod_deg, range_m or None),
            out,
            overwrite,
        )
        check_writable(Path(out), overwrite)
        super().__init__(profile, [profile.rx.channels], [])
        self._untagger = Untagger(profile.waveform.sample_rate_hz)
        self._heard: list[Array | Gap] = []
        self._wanted = profile.samples_for(LIVE_INTERVALS)

    def resume(self, is_broken: bool) -> None:
        self._untagger.is_broken |= is_broken

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        self._heard += self._untagger.split(ports[0].copy(), tags)
        self._wanted -= len(ports[0])
        if self._wanted <= 0 or ends(tags):
            result = calibrate_snapshot(
                self.profile, Pipeline(self.profile).snapshot(self._heard), self._path
            )
            result.save(self._out, self._overwrite)
            sys.stdout.write(describe_calibration(result))
            self.finished = True
        yield from ()
