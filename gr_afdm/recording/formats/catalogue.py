"""Which format a name stands for. Apart from SigMF, a file is known by its first bytes.

A format is a module with `recognises(name, head)`, and either `datasets(name)` or, if it holds
named arrays, `variables(name)`. To add one, write it and list it here.
"""

import os
from types import ModuleType

from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.channels import Channels, holds_channels
from gr_afdm.recording.dataset import Dataset, Extent, Terms, from_extents, warn_of_odd_bytes
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.formats import hdf5, matlab, meta_sink, npy, pipes, sigmf, variables, wav
from gr_afdm.recording.store import Store

OF_SAMPLES = (meta_sink, wav)
OF_VARIABLES = (npy, hdf5, matlab)
HEAD_BYTES = 520  # MATLAB puts HDF5's signature after 512 bytes of its own
RAW = Terms(
    "--raw-rate-hz", "", "Give one raw file per channel or --raw-channels, and check --profile"
)


def _head(name: str) -> bytes:
    with Store().open(name) as file:
        return file.read(HEAD_BYTES)


def _format(name: str, head: bytes) -> ModuleType | None:
    return next((f for f in (*OF_SAMPLES, *OF_VARIABLES) if f.recognises(name, head)), None)


def datasets(name: str) -> list[Dataset] | Channels:
    """Return what is in a file that describes itself. `FILE:a,b` picks variables."""
    if pipes.is_pipe(name):
        raise AfdmError(f"{pipes.shown(name)} is read only as bare samples. Give --raw TYPE.")
    if path := sigmf.locate(name):
        return sigmf.datasets(path)
    file, picked = name, ""
    if not os.path.isfile(name):
        file, _, picked = name.rpartition(":")
    if not os.path.isfile(file):
        raise AfdmError(f"there is no recording {name}. Give its file, or a SigMF stem.")
    head = _head(file)
    if not head:
        raise AfdmError(f"{file} is empty: it holds no samples.")
    found = _format(file, head)
    if found is None:
        raise AfdmError(
            f"{file} has no {sigmf.META} file beside it, and is not from a File Meta Sink, WAV, "
            "NumPy or MATLAB. For raw samples, give --raw TYPE."
        )
    if found in OF_VARIABLES:
        held = found.variables(file)
        if holds_channels(held) and not picked:
            return Channels(file, held)
        return variables.datasets(file, held, picked)
    if picked:
        raise AfdmError(f"{file} has no variables to pick from. Leave out :{picked}.")
    return list(found.datasets(file))


def raw_datasets(names: list[str], datatype: Datatype, channels: int) -> list[Dataset]:
    """Return the datasets of files and pipes that hold samples and nothing else."""
    width, store, group = channels * datatype.size, Store(), pipes.Pipes()
    made, headed = [], []
    for name in names:
        if pipes.is_pipe(name):
            samples, read = None, group.add(name, width)
        else:
            samples, odd = divmod(store.size(name), width)
            read = from_extents(store, name, [Extent(0, samples)], width)
            warn_of_odd_bytes(name, odd)
            if samples and _format("", _head(name)):
                headed.append(name)
        made.append(Dataset(pipes.shown(name), datatype, channels, samples, read, RAW))
    if headed:
        log.warning(f"{headed[0]} has a header, which is being read as samples. Leave out --raw.")
    return made
