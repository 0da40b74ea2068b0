"""Options that name a command's outputs, and the one place where they are claimed."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from gr_afdm.system.outputs import reserved


class Output(click.Option):
    """`files(value, force)` gives the files that an option's value stands for."""

    def __init__(
        self,
        *names: Any,
        files: Callable[[Any, bool], Iterable[Path]] = lambda path, _: [path],
        **settings: Any,
    ) -> None:
        settings.setdefault("type", Path)
        settings.setdefault("metavar", "FILE")
        super().__init__(*names, **settings)
        self.files = files


class Writing(click.Command):
    """A command that holds its outputs from its start, against other runs and its own inputs."""

    def invoke(self, context: click.Context) -> Any:
        force = context.params["force"]
        paths = [
            path
            for option in self.params
            if isinstance(option, Output)
            and (value := context.params[str(option.name)]) is not None
            for path in option.files(value, force)
        ]
        if force and not paths:
            names = [option.opts[0] for option in self.params if isinstance(option, Output)]
            raise click.UsageError(f"--force goes with an output: {', '.join(names)}.")
        with reserved(paths, force):
            return super().invoke(context)


def recording_files(stem: str, force: bool) -> Iterable[Path]:
    from gr_afdm.recording.writer import file_pair

    return file_pair(stem)


def received_files(path: Path, force: bool) -> Iterable[Path]:
    """Only with --force may what has arrived replace an earlier part."""
    return [path, Path(f"{path}.part")] if force else [path]


def in_folder(*names: str) -> Callable[[Path, bool], Iterable[Path]]:
    """Return what gives these files in an output folder, which it makes."""

    def files(folder: Path, force: bool) -> Iterable[Path]:
        if folder.is_file():
            raise click.UsageError(f"{folder} is a file. Give a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        return [folder / name for name in names]

    return files
