"""What the heading of a column says: its role, and its unit."""

import functools
import re
from collections import defaultdict

from simgrad._base.errors import InputError
from simgrad._io.data.table import Table, words_of
from simgrad.traffic._counts.readings import ALL_CLASSES, HOUR
from simgrad.traffic._network.units import FOOT, MILE_AN_HOUR

# Of two columns in one role, that with the earlier name is read.
_NAMES = {
    "from": "fromedge fromlink fromroad edgefrom linkfrom inedge edgein incomingedge incoming "
    "entryedge startedge originedge sourceedge upstreamedge fromnode anode fromzone fromtaz "
    "originzone origintaz ozone origin orig source from von quelle entry upstream in o",
    "to": "toedge tolink toroad edgeto linkto outedge edgeout outgoingedge outgoing exitedge "
    "endedge destinationedge targetedge downstreamedge tonode bnode tozone totaz "
    "destinationzone destinationtaz destzone dzone destination dest target to nach bis ziel exit "
    "downstream out d",
    "road": "edge link kante road segment section strecke",
    "lane": "lane laneindex spur fahrstreifen",
    "detector": "detector det loop inductionloop sensor detektor",
    "label": "id site station counter countsite location zählstelle street name",
    "junction": "junction intersection int node signal tls tl trafficlight knoten knotenpunkt "
    "junctionname intersectionname locationname",
    "street": "mainstreet majorstreet nsstreet ewstreet crossstreet minorstreet sidestreet "
    "streetname primarystreet secondarystreet",
    "approach": "approach leg arm approachdirection direction dir bound",
    "turn": "movement turn mvmt turningmovement turntype maneuver manoeuvre",
    "begin": "begin start begintime starttime timebegin timestart fromtime timefrom intervalstart "
    "periodstart periodbegin startdatetime timestarting beginning starting beginn time timestamp "
    "datetime timeofday uhrzeit zeit hour hourbeginning hourofday stunde timeperiod timeinterval "
    "timeslot t",
    "end": "end endtime timeend totime timeto intervalend periodend enddatetime timeending "
    "hourending periodending ending stop until finish ende",
    "minute": "minute",
    "duration": "duration intervallength interval period dauer",
    "day": "date countdate startdate surveydate datum day weekday dayofweek tag",
    "class": "vehicleclass vehclass vclass class vehicletype vehtype vtype classification "
    "fahrzeugart mode type category",
    "count": "count counts vehiclecount nvehcontrib volume volumes vol vehicles vehs veh nveh "
    "trips demand anzahl kfz qkfz total totalvehicles allvehicles motorvehicles allmotorvehicles "
    "entered nvehentered vph vehph flowrate totalflow flow flows rate intensity traffic "
    "verkehrsstärke q n amount",
    "value": "value observed measured number",
    "speed": "harmonicmeanspeed speed speeds velocity geschwindigkeit vkfz vpkw v kmh kph mph",
    "travel time": "traveltime journeytime traveltimes tt fahrzeit reisezeit",
}
_ROLES = {
    name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())
}
_OTHER_NAME = 100
# xml2csv puts an element's name before each attribute's.
_PREFIX = re.compile(r"^(interval|edge|edgeRelation|tazRelation|lane)_(?!id$)|^interval_")
_FILLER = re.compile(r"\b(id|no|nr|num|number|of|sumo|avg|mean|average|observed|measured)\b")
_UNIT_WORD = re.compile(
    r"\d+|per|in|vehs?|vph|pcu|h|hrs?|hours?|s|secs?|seconds|min|mins|minutes|km|kmh|kph|kmph|mph"
    r"|mi|m|ms|mps|ft|fps|hh|mm|ss|hhmm"
)
_MOTOR = re.compile(
    r"\b(cars?|autos?|passenger|pkw|lkw|sv|trucks?|lorry|lorries|hgvs?|lgvs?|hv|lv|ogv|psv|bus|buses"
    r"|busses|coach|coaches|vans?|taxis?|motorcycles?|motorbikes?|mcl?|krad|mopeds?|heavy|heavies"
    r"|lights?|mediums?|articulated|single unit|trailers?|suvs?|pickups?|(class|lane|bin) \d+)\b"
)
_NOT_MOTOR = re.compile(
    r"\b(peds?|pedestrians?|bikes?|bicycles?|cyclists?|cycles?|pcl|crosswalk|rad|fahrrad"
    r"|fussgänger)\b"
)
_STATISTIC = re.compile(
    r"\b(percent|pct|share|ratio|factor|speed|v|limit|max|min|free|relative|percentile|85|std|sd"
    r"|length|occupancy|date|type|station|site|point|daily|day|aadt|adt)\b"
)
_SPEED_UNITS = (
    (r"km (per )?h(our|r)?|kmh|kph|kmph|v (pkw|kfz)", 1 / 3.6),
    (r"mph|mi(les)? (per )?h(our|r)?", MILE_AN_HOUR),
    (r"m (per )?s(ec)?|mps|ms", 1.0),
    (r"ft (per )?s|fps", FOOT),
)
_TIME_UNITS = (
    (r"s|secs?|seconds?", 1.0),
    (r"min|mins|minutes?", 60.0),
    (r"h|hrs?|hours?|stunde", HOUR),
)


def spaced(text: str) -> str:
    return " ".join(words_of(text))


@functools.lru_cache(4096)
def role_of(heading: str) -> tuple[str, int]:
    """Return a column's role, or "", and its rank among the columns of that role."""
    if "%" in heading or len(heading) > 80:
        return "", 0
    for text in (heading, _PREFIX.sub("", heading)):
        key = "".join(words_of(text))
        if found := _ROLES.get(key) or _ROLES.get(key.removesuffix("id")):
            return found
    words = spaced(re.sub(r"[(\[].*", "", text))
    is_statistic = _STATISTIC.search(re.sub(r"\d+ min", "", words))
    if _NOT_MOTOR.search(spaced(text)):
        return "not motor", 0
    if _MOTOR.search(spaced(text)) and not is_statistic and "traffic light" not in words:
        return "one class", 0
    if words in ("street 1", "street 2"):
        return "street", 0
    kept = _FILLER.sub("", words).split() or words.split()
    while (key := "".join(kept)) not in _ROLES and kept and _UNIT_WORD.fullmatch(kept[-1]):
        kept.pop()
    if key in _ROLES:
        return _ROLES[key]
    if re.search(r"\b(counts?|volumes?|vehicles|flow)\b", words) and not is_statistic:
        return "count", _OTHER_NAME
    if re.search(r"\bspeed\b", words) and not _STATISTIC.search(words.replace("speed", "")):
        return "speed", _OTHER_NAME
    return "", 0


@functools.lru_cache(1024)
def class_of(label: str) -> str | None:
    """Return the class that a cell names, or None for people and bicycles."""
    words = spaced(label)
    if _NOT_MOTOR.search(words) and not _MOTOR.search(words):
        return None
    is_total = re.fullmatch(r"((grand )?totals?|all|sum|kfz|gesamt)?( ?(motor )?vehicles)?", words)
    return ALL_CLASSES if is_total else words


def names_class(label: str) -> bool:
    words = spaced(label)
    return bool(_MOTOR.search(words) or _NOT_MOTOR.search(words))


def is_hourly(heading: str) -> bool:
    return bool(re.search(r"\b(h|hr|hour|hourly|vph|vehph|rate)\b", spaced(heading)))


def speed_unit(text: str) -> float | None:
    """Return the metres a second in the unit that a text states."""
    return _unit(text, _SPEED_UNITS)


def time_unit(text: str) -> float | None:
    """Return the seconds in the unit that a text states."""
    return _unit(text, _TIME_UNITS)


def _unit(text: str, units: tuple[tuple[str, float], ...]) -> float | None:
    words = spaced(text)
    return next((size for name, size in units if re.search(rf"\b({name})\b", words)), None)


class Columns:
    """A table's columns by their roles."""

    def __init__(self, table: Table) -> None:
        self._table = table
        ranked = defaultdict(list)
        for column, heading in enumerate(table.header):
            role, rank = role_of(heading)
            ranked[role].append((rank, column))
        self._ranked = {role: sorted(own) for role, own in ranked.items()}

    def __contains__(self, role: str) -> bool:
        return role in self._ranked

    def all(self, *roles: str) -> list[int]:
        return [column for role in roles for _, column in self._ranked.get(role, ())]

    def one(self, *roles: str) -> int | None:
        """Return the best column of the first of these roles that the table has."""
        for role in filter(self.__contains__, roles):
            (rank, column), *others = self._ranked[role]
            names = [self._table.header[c] for own, c in self._ranked[role] if own == rank]
            # A count may be given again as a rate, and a time again in seconds.
            if others and len({(is_hourly(n), time_unit(n), speed_unit(n)) for n in names}) < len(
                names
            ):
                raise InputError(
                    f'{self._table.name}: the columns "{names[0]}" and "{names[1]}" could both be '
                    f'the "{role}".\nRemove one, or give it another heading.'
                )
            return column
        return None
