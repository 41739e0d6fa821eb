"""National Instruments' TDMS files, through npTDMS."""

import logging
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from zoo.data.channels import Channel, Channels
from zoo.data.sheets import listed
from zoo.errors import InputError
from zoo.units import factor, fits


def read_tdms(path: Path) -> Channels:
    """A channel is scaled as the file says. Where two groups have one of the same name, it is "GROUP.NAME"."""
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    complaints: list[logging.LogRecord] = []
    log_manager.console_handler.addFilter(collect := complaints.append)  # a filter that returns None also silences
    try:
        with path.open("rb") as stream:  # given a name, npTDMS would trust an index file beside it
            file = TdmsFile.read(stream)
        found = [(channel, channel[:]) for group in file.groups() for channel in group.channels()]
    finally:
        log_manager.console_handler.removeFilter(collect)
    remarks = [f"{path.name} may be cut short or read in part: {one.getMessage()}." for one in complaints[:1]]
    if empty := [channel.name for channel, values in found if not len(values)]:
        remarks.append(f"{path.name}: these channels are empty: {listed(empty)}.")
    found = [(channel, values) for channel, values in found if len(values)]
    names = Counter(channel.name for channel, _ in found)
    starts = [start for channel, _ in found if (start := _start(channel)) is not None]
    channels = []
    for channel, values in found:
        name = channel.name if names[channel.name] == 1 else f"{channel.group_name}.{channel.name}"
        step, offset = _timing(path, channel)
        if (start := _start(channel)) is not None:
            offset += float((start - min(starts)) / np.timedelta64(1, "s"))
        values = values.astype(str) if values.dtype.kind in "OM" else values
        unit = str(channel.properties.get("unit_string") or channel.properties.get("NI_UnitDescription") or "")
        channels.append(Channel(name, values, unit.strip(), step, offset if step else 0.0, channel.group_name))
    return Channels(channels, remarks)


def _start(channel: Any) -> np.datetime64 | None:
    """LabVIEW writes its epoch, 1904, for a time that was not taken."""
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > np.datetime64("1971") else None


def _timing(path: Path, channel: Any) -> tuple[float | None, float]:
    """The step and the first time, in s. A step of 1 is what LabVIEW writes where none was set."""
    facts = channel.properties
    step, unit = float(facts.get("wf_increment", 1)), str(facts.get("wf_xunit_string") or "s")
    if (step, unit) == (1, "s") or not fits(unit, "s"):
        return None, 0.0
    if not 0 < step < np.inf:
        raise InputError(f"{path}: the channel {channel.name!r} states a time step of {step:g}.")
    return step * factor(unit, "s"), float(facts.get("wf_start_offset", 0)) * factor(unit, "s")
