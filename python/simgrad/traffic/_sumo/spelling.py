"""SUMO's names are case-sensitive. One in another case would otherwise be passed over unread."""

_NAMES = """
    net edge lane junction request connection roundabout tlLogic phase include interval
    vType vTypeDistribution route routeDistribution vehicle trip flow stop busStop taz tazSource
    tazSink net-file route-files additional-files step-length scale time-to-teleport value
    id type function length speed allow disallow shape from to fromLane toLane via tl linkIndex
    dir state incLanes response foes keepClear visibility edges programID offset duration minDur
    maxDur next vClass accel decel sigma tau minGap maxSpeed speedFactor speedDev carFollowModel
    probability probabilities refId repeat depart begin end number period vehsPerHour perHour
    fromTaz toTaz departLane departPos departSpeed arrivalPos startPos endPos until parking href
"""
_BY_LOWER_CASE = {name.lower(): name for name in _NAMES.split()}


def right_spelling(name: str) -> str:
    return _BY_LOWER_CASE.get(name.lower(), name)
