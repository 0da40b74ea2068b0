"""SigMF's complex sample types, and the names that other tools give them."""

import re
from dataclasses import dataclass

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import scale_integers
from gr_afdm.errors import AfdmError

_CACHED = 1 << 17  # values converted at a time
_OTHER_NAMES = {  # of UHD, GNU Radio and NumPy
    **dict.fromkeys(("fc32", "complex", "complex64", "gr_complex", "float"), "cf32"),
    **dict.fromkeys(("fc64", "complex128", "double"), "cf64"),
    **dict.fromkeys(("sc16", "short"), "ci16"),
    "sc8": "ci8",
}


@dataclass(frozen=True)
class Datatype:
    """A complex sample as two numbers of type `part`."""

    part: np.dtype

    @classmethod
    def parse(cls, name: object, source: str) -> "Datatype":
        """Return the type of a SigMF name. Little-endian is assumed where none is stated."""
        text = str(name).strip().lower()
        parts = re.fullmatch(
            r"(c)(f32|f64|i32|i16|i8|u32|u16|u8)(_le|_be)?", _OTHER_NAMES.get(text, text)
        )
        if re.match(r"r[fiu]\d", text):
            raise AfdmError(
                f"{source} is real-valued (datatype {name}), but sensing needs complex I/Q samples."
            )
        if not parts:
            raise AfdmError(
                f"{source} has the unknown datatype {name!r}. Use a SigMF one, such as cf32_le or "
                "ci16_le."
            )
        order = ">" if parts[3] == "_be" else "<"
        return cls(np.dtype(f"{order}{parts[2][0]}{int(parts[2][1:]) // 8}"))

    @property
    def size(self) -> int:
        return 2 * self.part.itemsize

    def decode(self, raw: Array, out: Array | None = None) -> Array:
        """Return bytes as complex samples. Integers get a full scale of 1, and go into `out`."""
        parts = raw.reshape(-1).view(self.part)
        if self.part.kind == "f":
            native = parts.astype(self.part.newbyteorder("="), copy=False)
            return native.view(f"c{self.size}")
        half = 2.0 ** (8 * self.part.itemsize - 1)
        scaled = np.empty(len(parts), np.float32) if out is None else out.reshape(-1).view("f4")
        if self.part == np.int16 and out is not None:  # a flowgraph's source, which must be quick
            scale_integers(parts, 1 / half, scaled)
            return scaled.view(np.complex64)
        for at in range(0, len(parts), _CACHED):
            piece, source = scaled[at : at + _CACHED], parts[at : at + _CACHED]
            piece[:] = source - half if self.part.kind == "u" else source
            piece *= np.float32(1 / half)
        return scaled.view(np.complex64)

    def encode(self, samples: Array) -> Array:
        """Return complex samples of full scale 1 as this type, which must be signed."""
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if self.part.kind == "f":
            return parts.astype(self.part, copy=False)
        half = 2.0 ** (8 * self.part.itemsize - 1)
        return np.clip(np.rint(parts * np.float32(half)), -half, half - 1).astype(self.part)
