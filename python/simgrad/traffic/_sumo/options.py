"""What SUMO's options are called, and which of them bear on the traffic."""

import re

# The other names of every option that bears on the traffic, or that validation must override.
_SYNONYMS = {
    "net-file": "n net",
    "route-files": "r routes",
    "additional-files": "a additional",
    "weight-files": "w weights",
    "weight-attribute": "x measure",
    "begin": "b",
    "end": "e",
    "route-steps": "s",
    "random": "abs-rand",
    "seed": "srand",
    "xml-validation": "X",
    "default.carfollowmodel": "carfollow.model",
    "railsignal-moving-block": "railsignal.moving-block",
    "device.rerouting.with-taz": "with-taz",
    "device.rerouting.threads": "routing-threads",
    "device.taxi.vclasses": "taxi.vclasses",
    "device.fcd-replay.files": "device.fcd-replay.file",
    "meso-ignore-lanes-by-vclass": "meso.ignore-lanes.by-vclass",
}
_USUAL_NAMES = {other: name for name, others in _SYNONYMS.items() for other in others.split()}

_WRITES = r"""
    .+[-.]output(\..+)? | output[-.].+ | save-.+ | write-.+ | C | precision(\.geo)?
    | human-readable-time | H | netstate(-dump)?(\..+)? | ndump | dump-.+ | summary | tripinfo
    | personinfo | vehroutes(\..+)? | personroutes | person-fcd | pedestrian\.jupedsim\.(wkt.*|py)
    | (person-)?device\.(emissions|tripinfo|fcd|vehroute|ssm|btsender|btreceiver)\..+
    | device\..+\.file | emissions\..+ | phemlight-.+
"""
_REPORTS = r"""
    verbose | v | print-options | help | version | V | language | t | W | l
    | (no-|suppress-|aggregate-)warnings | (message-|error-|no-step-|no-duration-)?log | log-file
    | (step-|duration-)?log\..+ | configuration(-file)? | c
"""
_GUI = r"""
    gui-.+ | g | quit-on-end | Q | game(\..+)? | G | start | S | delay | d | breakpoints | B
    | (edge)?data-files | m | alternative-net-file | N | selection-file | demo | D | osg-view
    | disable-textures | T | registry-viewport | window-.+ | tracker-.+
"""
_SET_BY_VALIDATION = "seed | random | remote-port | num-clients"
_LEFT_OUT = re.compile("|".join((_WRITES, _REPORTS, _GUI, _SET_BY_VALIDATION)), re.VERBOSE)
_NO_EFFECT = re.compile(
    r"""
    (device\.rerouting\.)?threads | thread-rngs | xml-validation(\..+)? | scale-suffix
    | keep-after-arrival | emergencydecel\.warning-threshold | tls\.actuated\.show-detectors
    | device\.battery\..+
    """,
    re.VERBOSE,
)
_NAMES_INPUTS = re.compile(r".+-files? | load-state | astar\..+ | .+\.files", re.VERBOSE)


def usual_name(name: str) -> str:
    name = re.sub(r"(?<=device\.)routing\.", "rerouting.", name)
    return _USUAL_NAMES.get(name, re.sub(r"\.knownveh$", ".explicit", name))


def is_passed_on(name: str) -> bool:
    """Whether SUMO gets the option when it validates a plan. Outputs and the GUI's do not."""
    return not _LEFT_OUT.fullmatch(name)


def names_inputs(name: str) -> bool:
    return is_passed_on(name) and bool(_NAMES_INPUTS.fullmatch(name))


def affects_traffic(name: str, value: str) -> bool:
    if name == "remote-port":  # A TraCI client may do anything to the traffic.
        return value != "0"
    if name == "routing-algorithm":  # Both find the fastest route.
        return value not in ("dijkstra", "astar")
    is_off = value.lower() in ("false", "no", "off")
    return is_passed_on(name) and not is_off and not _NO_EFFECT.fullmatch(name)
