"""The kinds of elements that a net has, and what pandapower's tables of them share."""

LOAD_LIKE = ("sgen", "load", "storage")
"""The elements that have their given power, unless they are controllable."""
UNITS = ("ext_grid", "gen", *LOAD_LIKE)
"""The elements at one bus that can be dispatched."""
CONSUMERS = ("load", "storage")
TAKERS_OF_P = (*CONSUMERS, "dcline")
"""The elements whose P counts as taken from the bus. A dcline's is that at its from end."""
POWER_COLUMNS = ("p_mw", "q_mvar")
WINDINGS = ("hv", "mv", "lv")
BRANCH_ELEMENTS = ("line", "trafo", "trafo3w", "impedance")
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
"""The table of a switch's `element`, by its `et`."""
NO_LIMIT = 1e9
"""pandapower takes this many MW or Mvar for no limit."""
