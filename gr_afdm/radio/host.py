"""What a real radio needs of this computer. Only files are read: no device is opened or sought."""

import ctypes
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from gr_afdm.radio.usrp.address import BUFFER_S, LEAST_SOCKET_BYTES, USBFS, usbfs_mb
from gr_afdm.system.background import PRIORITY

# From this release on, a `MultiUSRP` and an `RfnocGraph` share one session (rfnoc_graph.cpp).
ONE_SESSION = (4, 5)
# The first release that speaks each major version of MPM (MPM_COMPAT_NUM in mpmd_impl.cpp).
MPM_SINCE = {4: (4, 1), 5: (4, 5), 6: (4, 10)}
FULL_USBFS_MB = 128  # holds the buffers of both directions, at all that USB 3 carries
B210_IMAGES = ("usrp_b200_fw.hex", "usrp_b210_fpga.bin")  # loaded at each start; others keep theirs
JUMBO_MTU = 8000  # UHD's frames on 10 GbE are about so long
UDEV = (  # the device, what its rule holds, and where to get that
    ("B210", "2500", "apt install uhd-host"),
    ("Pluto", "b673", "install Analog Devices' 53-adi-plutosdr-usb.rules, or use ip:HOST"),
)


class Check(NamedTuple):
    part: str
    found: str
    note: str  # what it is for and, if it falls short, the remedy


def uhd_version(uhd: Any) -> str:
    """Return libuhd's own, which Python's module tells only in later versions."""
    text = ctypes.create_string_buffer(128)
    ctypes.CDLL(uhd.libpyuhd.__file__).uhd_get_version_string(text, ctypes.c_size_t(len(text)))
    return text.value.decode()


def release_of(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def firmware_rule(release: tuple[int, ...]) -> str:
    """Return which firmware of an N310 or an X410 a release of UHD talks to."""
    mpm = max((major for major, since in MPM_SINCE.items() if since <= release), default=3)
    return (
        f"this UHD speaks MPM {mpm}, and the firmware must have that major version and be no "
        f"older. Load the image of UHD {'.'.join(map(str, release))}, or use the firmware's own UHD"
    )


def _lacks_image(uhd: Any, name: str) -> bool:
    with suppress(RuntimeError, OSError):
        return not uhd.find_image_path(name, "")
    return True


def drivers() -> Iterator[Check]:
    try:
        import uhd
    except Exception:  # a missing shared library raises all kinds
        yield Check(
            "UHD", "missing", "USRPs: apt install python3-uhd uhd-host, and --system-site-packages"
        )
    else:
        release = release_of(version := uhd_version(uhd))
        more = "; before 4.5, networked ones cannot loop the pilot: see docs/install.md"
        yield Check("UHD", version, "USRPs" + more * (release < ONE_SESSION))
        yield Check("MPM firmware", "not read", f"N310, X410: {firmware_rule(release)}")
        if any(_lacks_image(uhd, name) for name in B210_IMAGES):
            yield Check("UHD images", "missing", "B210: sudo uhd_images_downloader -t b2xx")
        else:
            yield Check("UHD images", "found", "B210")
    try:
        import iio
    except Exception:
        yield Check("libiio", "missing", "Pluto: apt install libiio0; pip install pylibiio==0.25")
    else:
        yield Check("libiio", "{}.{}".format(*iio.version), "Pluto")


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="replace").strip()
    return ""


def _number(file: Path) -> int:
    text = _text(file)
    return int(text) if text.isdigit() else 0


def system(socket_bytes: int = LEAST_SOCKET_BYTES, root: Path = Path("/")) -> Iterator[Check]:
    """Yield Linux's settings. A channel's socket will ask for `socket_bytes`."""
    folders = (root / base / "udev/rules.d" for base in ("etc", "lib", "usr/lib"))
    rules = "\n".join(_text(file) for folder in folders for file in folder.glob("*.rules"))
    for device, number, remedy in UDEV:
        if re.search(rf'^[^#\n]*=="{number}"', rules, re.MULTILINE):
            yield Check(f"udev rule, {device}", "found", "USB without root")
        else:
            yield Check(f"udev rule, {device}", "missing", f"USB without root: {remedy}")
    limit_mb = usbfs_mb(root / USBFS.relative_to("/"))
    remedy = f": for {BUFFER_S:g} s, echo {FULL_USBFS_MB} | sudo tee {USBFS}"
    yield Check(
        "usbfs memory", f"{limit_mb:g} MB", "B210's buffers" + remedy * (limit_mb < FULL_USBFS_MB)
    )
    for name, least in (("rmem_max", socket_bytes), ("wmem_max", LEAST_SOCKET_BYTES)):
        most = _number(root / "proc/sys/net/core" / name)
        remedy = f": sudo sysctl -w net.core.{name}={least}" * (most < least)
        yield Check(f"socket {name}", f"{most / 1e6:.3g} MB", f"networked USRPs{remedy}")
    is_allowed = not os.geteuid() or resource.getrlimit(resource.RLIMIT_RTPRIO)[0] >= PRIORITY
    remedy = ": apt install uhd-host; sudo groupadd -f usrp; sudo usermod -aG usrp $USER; log in"
    yield Check(
        "real-time priority",
        "allowed" if is_allowed else "not allowed",
        "sending to a USRP" + remedy * (not is_allowed),
    )
    fast = [link for link in root.glob("sys/class/net/*") if _number(link / "speed") >= 10_000]
    for link in sorted(fast):
        mtu = _number(link / "mtu")
        remedy = f": sudo ip link set {link.name} mtu 9000" * (mtu < JUMBO_MTU)
        yield Check(f"MTU of {link.name}", str(mtu), f"USRPs on 10 GbE{remedy}")
    if not fast:
        yield Check("MTU", "no 10 GbE link", "USRPs on 10 GbE: bring one up, with an MTU of 9000")
