"""Gillespie's direct method, on whichever exact engine suits the model."""

from ..code import Row
from ..exact import channels as exact
from ..exact.factor_tree import FactorTree
from ..mass_action import Table
from ..rates import Rates
from ..time.watching import Watcher
from .method import Machinery, Method


def _build(rates: Rates, watcher: Watcher, _: list[Row | None]) -> Machinery:
    lowering = rates.lowering
    if lowering.request.tabled:
        tree = FactorTree(Table(rates))
        routines = {"watch": watcher.watch, "arrive": watcher.arrive + exact.arrival_checks(lowering, tree.channels)}
        return Machinery("tabled", routines, [], channels=tree.channels, tree=tree)
    channels, links = exact.find_channels(rates), [mobility.links for mobility in rates.network.mobility]
    routines = {"watch": watcher.watch, "arrive": watcher.arrive + exact.arrival_checks(lowering, channels)}
    tangled = lowering.has_axes and (watcher.watch or not exact.acts_locally(rates, channels))
    # The direct engine keeps its rows in registers, where a family of events could not find them by number.
    if lowering.request.graph or tangled or lowering.listing.entries:
        return Machinery("graph", routines, links, channels=channels, graph=exact.Graph(rates, channels))
    engine = "cells" if lowering.has_axes else "direct"
    return Machinery(engine, routines | exact.direct_routines(rates, channels), links, channels=channels)


GILLESPIE = Method("gillespie", "exact", 0, _build, reads_tables=True)
