"""Asks SUMO to record what each signal shows, and reads that record."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable
from pathlib import Path

from simgrad.traffic._city.measurement import SignalLog

_FILE = "signal-states.xml"


def log_request(signals: Iterable[str]) -> str:
    """Return an additional file that makes SUMO record these signals beside it."""
    root = ET.Element("additional")
    for signal in signals:
        ET.SubElement(root, "timedEvent", type="SaveTLSSwitchStates", source=signal, dest=_FILE)
    return ET.tostring(root, encoding="unicode")


def read_log(folder: Path) -> SignalLog:
    log: SignalLog = {}
    for _, row in ET.iterparse(folder / _FILE):
        if row.tag == "tlsState":
            shown = float(row.attrib["time"]), row.attrib["state"]
            log.setdefault(row.attrib["id"], []).append(shown)
            row.clear()
    return log
