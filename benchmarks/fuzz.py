"""The parsers on damaged input, under caps on time and memory. The cases are those of the tests."""

import resource
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

import psutil
from common import in_parallel, table

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from fuzzing import PARSERS, Fuzzer, is_refused

CASES, CASE_S, MORE_BYTES = 20_000, 5, 512 << 20


class TooSlow(BaseException):
    pass


def too_slow(*_: object) -> None:
    raise TooSlow


def fuzz(parser: str) -> list[object]:
    refused, slowest, faults = 0, 0.0, {}
    signal.signal(signal.SIGALRM, too_slow)
    with tempfile.TemporaryDirectory() as folder:
        fuzzer, most = Fuzzer(Path(folder)), psutil.Process().memory_info().vms + MORE_BYTES
        limits = resource.getrlimit(resource.RLIMIT_AS)
        resource.setrlimit(resource.RLIMIT_AS, (most, limits[1]))
        for seed in range(CASES):
            began = time.perf_counter()
            signal.alarm(CASE_S)
            try:
                refused += is_refused(fuzzer, parser, seed)
            except (Exception, TooSlow) as error:
                frames = traceback.extract_tb(error.__traceback__)
                place = [
                    f
                    for f in frames
                    if "gr_afdm" in f.filename or f is frames[0] or "fuzzing" in f.filename
                ][-1]
                faults.setdefault(f"{place.filename}:{place.lineno}", f"{seed}: {error!r:.150}")
            slowest = max(slowest, time.perf_counter() - began)
        signal.alarm(0)
        resource.setrlimit(resource.RLIMIT_AS, limits)
    for place, fault in faults.items():
        print(f"{parser}: {place}: seed {fault}", file=sys.stderr)
    return [parser, CASES, f"{refused / CASES:.0%}", f"{slowest:.2f}", len(faults)]


def main() -> None:
    rows = in_parallel(fuzz, [(parser,) for parser in PARSERS])
    table(["Parser", "Cases", "Refused", "Slowest, s", "Kinds of fault"], rows)
