"""What every format is opened as: some channels' samples, and what is stated about them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.store import Store

Read: TypeAlias = Callable[[Iterable[int]], Iterator[Array]]


class Terms(NamedTuple):
    """A format's own words, for messages."""

    rate: str  # where it states the sample rate
    carrier: str
    channels: str  # the remedy for a wrong count


@dataclass
class Dataset:
    """`read(counts)` starts at the first sample, and yields [sample, byte] for each count.

    `gaps` and `carriers_hz` are keyed by the sample that they come before. A pipe's `samples` is
    None, and its last piece is short.
    """

    file: str
    datatype: Datatype
    channels: int
    samples: int | None
    read: Read
    terms: Terms
    rate_hz: float | None = None
    gaps: dict[int, Gap] = field(default_factory=dict)
    carriers_hz: dict[int, float] = field(default_factory=dict)
    carrier_wraps_hz: float | None = None  # the carrier is known modulo this
    start: tuple[int, float] | None = None  # on the radio's clock: whole seconds, and the rest
    keys: dict[str, Any] = field(default_factory=dict)  # SigMF's global object


class Extent(NamedTuple):
    """Samples that follow each other in a file."""

    byte: int
    samples: int


def fill(file: IO[bytes], out: Array, name: str) -> None:
    """Read a row of bytes from where the file stands."""
    if file.readinto(out) != len(out):  # type: ignore[attr-defined]
        raise AfdmError(f"{name} is truncated, or became shorter while it was being read.")


def from_extents(store: Store, name: str, extents: list[Extent], width: int) -> Read:
    """Return the reader of interleaved samples, each `width` bytes over all its channels."""

    def read(counts: Iterable[int]) -> Iterator[Array]:
        later, left = iter(extents), 0
        with store.open(name) as file:
            for count in counts:
                raw, done = np.empty((count, width), np.uint8), 0
                while done < count:
                    if not left:
                        byte, left = next(later)
                        file.seek(byte)
                    part = raw[done : done + min(left, count)]
                    fill(file, part.reshape(-1), name)
                    done, left = done + len(part), left - len(part)
                yield raw

    return read


def warn_of_odd_bytes(name: str, count: int) -> None:
    if count:
        log.warning(f"{name} is truncated in mid-sample. Its last {count} bytes are not used.")
