"""Which site each value was read at."""

from collections.abc import Iterator

import numpy as np

from ...engine.arrays import Floats, Indices
from ..faults import Caution, Fault
from ..specs.domain import Domain, shown_box
from ..specs.operator import Operator, far_off
from .components import Sites
from .records import Records

# A position within this fraction of the domain's length from a listed sensor means that sensor.
SENSOR_MATCH_FRACTION = 1e-6


def _shown(numbers: Floats) -> str:
    text = ", ".join(f"{number:.12g}" for number in numbers)
    return text if len(numbers) == 1 else f"[{text}]"


@np.errstate(all="ignore")
def check_inside(centres: Floats, widths: Floats, domain: Domain) -> None:
    """Raise a fault if any site lies outside the domain, and suggest a domain that would hold them all."""
    if not (is_outside := domain.outside(centres, widths)).any():
        return
    if domain.is_polygon:
        raise Fault("observation.values", f"the position {far_off(centres, int(is_outside.argmax()), domain)}")
    lows, highs = (centres - widths / 2).min(axis=0), (centres + widths / 2).max(axis=0)
    cure = "correct the positions, or spde.domain.origin and length"
    # An end that holds them stays, since its condition belongs to that place. Not so if the domain lies elsewhere.
    overlaps = (lows < domain.ends) & (highs > domain.origins)
    origin = np.where(overlaps, np.minimum(lows, domain.origins), lows)
    length = np.where(overlaps, np.maximum(highs, domain.ends), highs) - origin
    if (length > 0).all():
        cure = f"`origin: {_shown(origin)}` and `length: {_shown(length)}` in spde.domain would hold them"
    covered, box = shown_box(lows, highs), shown_box(domain.origins, domain.ends)
    what = "windows" if widths.any() else "positions"
    raise Fault("observation.values", f"the {what} cover {covered}, beyond the domain {box}; {cure}")


def ashore_cautions(sites: Sites, domain: Domain) -> Iterator[Caution]:
    if not domain.is_polygon or sites.centres is None or np.any(sites.widths):
        return
    distances = domain.distances(sites.centres)
    if count := np.count_nonzero(distances > SENSOR_MATCH_FRACTION * domain.region.area**0.5):
        worst = f"{_shown(sites.centres[distances.argmax()])}, by {distances.max():.2g}{' km' * domain.in_degrees}"
        trouble = f"{count:,} position(s) lie just outside the domain, and read the nearest place inside"
        yield Caution(
            "observation", f"{trouble}; the furthest is {worst}. If that is wrong, correct them or the outline"
        )


def _listed_sensors(positions: Floats, centres: Floats, domain: Domain) -> Indices:
    """Return the index of the listed sensor at each position, and refuse a position that has none."""
    from scipy.spatial import KDTree

    distance, nearest = KDTree(centres / domain.lengths).query(positions / domain.lengths, p=np.inf)
    if (distance > SENSOR_MATCH_FRACTION).any():
        stray = _shown(positions[np.argmax(distance > SENSOR_MATCH_FRACTION)])
        cure = "add it there, or list none so that all come from the table"
        raise Fault("observation.values", f"the position {stray} is not one of observation.operator's; {cure}")
    return np.asarray(nearest)


def locate(records: Records, operator: Operator, domain: Domain) -> tuple[Sites, Indices]:
    """Return the sites, and the index of each value's site as a (rows, columns) array."""
    count, shape = operator.count, records.values.shape
    sensor, centres, widths = np.arange(count), None, None
    site = np.zeros((shape[0], 1), dtype=np.int64) if records.is_long else np.arange(count)
    if records.sensors is not None:
        site = records.sensors[:, None]
    if operator.is_placed:
        centres, widths = operator.places(domain)
        if records.positions is not None and count:
            check_inside(records.positions, np.zeros_like(records.positions), domain)
            site = _listed_sensors(records.positions, centres, domain)[:, None]
        elif records.positions is not None:
            centres, inverse = np.unique(records.positions, axis=0, return_inverse=True)
            widths = operator.widths_at(centres)
            sensor, site = np.zeros(len(centres), dtype=np.int64), inverse.reshape(-1, 1)
        check_inside(centres, widths, domain)
    if records.fields is None:
        fields = None if operator.field is None else (operator.field,) * len(sensor)
        return Sites(sensor, centres, widths, fields), np.broadcast_to(site, shape)

    # Each field that is read at a position makes a site of its own.
    names = sorted(set(records.fields))
    number_of = {name: i for i, name in enumerate(names)}
    pairs = np.array([number_of[name] for name in records.fields]) * len(sensor) + site[:, 0]
    distinct, site = np.unique(pairs, return_inverse=True)
    field, location = np.divmod(distinct, len(sensor))
    if centres is not None and widths is not None:
        centres, widths = centres[location], widths[location]
    return Sites(sensor[location], centres, widths, tuple(names[i] for i in field)), np.broadcast_to(
        site[:, None], shape
    )
