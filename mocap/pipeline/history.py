"""The options that an output folder remembers between commands, stored in `options.json`."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path
from mocap.io.sessions import HISTORY_FILE
from mocap.io.stagefile.hdf5 import read_inputs
from mocap.io.stagefile.workspace import CHAIN, COMMAND_OF_STAGE, stage_file
from mocap.pipeline.config import read_config
from mocap.pipeline.inputs import Input
from mocap.pipeline.settings import TABLES, TAKE_OPTIONS, Options, Request
from mocap.pipeline.takes import are_other_takes, recording_hashes


@dataclass(frozen=True)
class History:
    """The take's input, and the last request of each command, oldest first."""

    input: Input | None = None
    requests: tuple[Request, ...] = ()
    recordings: tuple[str, ...] = ()  # the hashes of the input's files at the last request

    def with_request(self, request: Request, source: Input | None = None) -> History:
        """Return the history after one more command. `source` is the input that it names.

        A different input clears the history, also under the same path. A repeated command replaces
        its earlier request, but keeps that request's `TAKE_OPTIONS` unless it overrides them or
        names the input again.
        """
        take = source or self.input
        recordings = recording_hashes(take) if take else ()
        is_other_take = are_other_takes(recordings, self.recordings)
        if source and (is_other_take or self.input is None or self.input.path != source.path):
            return History(source, (request,), recordings)
        kept, overridden = [], set(request.for_step("match"))
        for earlier in map(_without_sync, self.requests) if is_other_take else self.requests:
            if earlier.command != request.command:
                kept.append(earlier)
            elif source is None:
                given = earlier.for_step("match")
                carried = {
                    key: given[key] for key in sorted(TAKE_OPTIONS & given.keys() - overridden)
                }
                kept += [Request(earlier.command, carried)] if carried else []
        return History(take, (*kept, request), recordings or self.recordings)

    def with_options(self, changes: Options) -> History:
        """Return the history with the newest request's options changed. None removes an option."""
        *earlier, newest = self.requests
        options = {k: value for k, value in (newest.options | changes).items() if value is not None}
        return replace(self, requests=(*earlier, replace(newest, options=options)))

    def save(self, out: Path) -> None:
        source = self.input and {"kind": self.input.kind, "path": str(self.input.path)}
        given = [
            request
            for request in self.requests
            if request.options or request.config or request.config_path
        ]
        content: Options = {"input": source, "commands": [asdict(request) for request in given]}
        content["recordings"] = self.recordings
        with atomic_path(out / HISTORY_FILE, backup=False) as partial:
            partial.write_text(json.dumps(content, indent=2) + "\n")


def read_history(out: Path) -> History:
    """Read a folder's history, reloading each config file that still exists."""
    path = out / HISTORY_FILE
    if not path.exists():
        return _recover_from_stage_files(out)
    try:
        content = json.loads(path.read_text())
        source = content["input"] and Input(
            content["input"]["kind"], Path(content["input"]["path"])
        )
        requests = [Request(**request) for request in content["commands"]]
        recordings = tuple(map(str, content.get("recordings", ())))
        for request in requests:
            request.for_step("match")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise MocapError(
            f"{path} is damaged ({error}). Delete it, and give the input and its options again."
        ) from None
    return History(source, tuple(map(_reload_config, requests)), recordings)


def _without_sync(request: Request) -> Request:
    """Offsets between cameras hold only for the recordings that they were found for."""
    return replace(request, options={k: x for k, x in request.options.items() if k != "sync"})


def _reload_config(request: Request) -> Request:
    if request.config_path and Path(request.config_path).is_file():
        return replace(request, config=read_config(Path(request.config_path)))
    return request


def _recover_from_stage_files(out: Path) -> History:
    """Rebuild the history from the settings recorded in stage files that were copied alone."""
    requests = []
    for stage in CHAIN:
        with suppress(MocapError):
            inputs, command = read_inputs(stage_file(out, stage)), COMMAND_OF_STAGE[stage]
            config = inputs.get("options", {})
            if command in TABLES and inputs.get("settings"):
                config[command] = inputs["settings"]
            requests += [Request(command, config=config)] if config else []
    return History(None, tuple(requests))
