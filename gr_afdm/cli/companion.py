"""`gr-afdm companion`."""

import os
import shutil
import sys
from pathlib import Path

import click

DESCRIPTIONS = Path(__file__).parent.parent / "blocks" / "grc"


def _graph(name: str) -> Path:
    """Return the graph to open. Companion writes beside it, so a shipped one is copied here."""
    from gr_afdm.errors import AfdmError
    from gr_afdm.system.files import read_text, shipped
    from gr_afdm.system.outputs import write_text

    examples = {
        f.stem: f for folder in ("flowgraphs", "calibration") for f in shipped(folder).glob("*.grc")
    }
    if Path(name).is_file():
        return Path(name)
    if (example := examples.get(name.lower().removesuffix(".grc"))) is None:
        raise AfdmError(
            f"{name} is neither a file nor a shipped graph: {', '.join(sorted(examples))}."
        )
    copy = Path(example.name)
    if not copy.exists():
        write_text(copy, read_text(example), overwrite=False)
        click.echo(f"Copied {copy} into this folder.", err=True)
    return copy


@click.command("companion")
@click.argument("file", required=False)
@click.option("--blocks-path", is_flag=True, help="Only print the folder for GRC_BLOCKS_PATH.")
def command(file: str | None, blocks_path: bool) -> None:
    """Open GNU Radio Companion with the AFDM blocks.

    FILE is a .grc file, or a shipped graph: paper, lab, room, road, link, usrp, pluto, replay or
    calibrate.
    """
    from gr_afdm.errors import AfdmError

    if blocks_path:
        if file:
            raise click.UsageError("--blocks-path takes no FILE.")
        return click.echo(DESCRIPTIONS)

    import gr_afdm.blocks  # noqa: F401  (it says what to install if GNU Radio is missing)
    from gr_afdm.view.session import require_display

    launcher = shutil.which("gnuradio-companion")
    if launcher is None:
        raise AfdmError(
            "gnuradio-companion is not on PATH. Install it with `apt install gnuradio`."
        )
    graph = [str(_graph(file))] if file else []
    require_display("Companion needs one; grcc compiles a graph without.", for_qt=False)
    paths = [str(DESCRIPTIONS), os.environ.get("GRC_BLOCKS_PATH", "")]
    os.environ["GRC_BLOCKS_PATH"] = os.pathsep.join(filter(None, paths))
    # Its launcher names the system's Python, which does not see this package.
    os.execv(sys.executable, [sys.executable, launcher, *graph])
