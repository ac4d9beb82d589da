"""New nets, made in ways that pandapower neither refuses nor deprecates, before or after its constructor changes."""

import inspect

import pandapower
from pandapower import pandapowerNet


def empty_net(add_stdtypes: bool = True) -> pandapowerNet:
    """Return a net that has every table, without rows."""
    constructs_tables = "add_stdtypes" in inspect.signature(pandapowerNet.__init__).parameters
    create = pandapowerNet if constructs_tables else pandapower.create_empty_network
    net = create(name="unnamed", add_stdtypes=add_stdtypes)  # the new constructor warns of an empty name
    net.name = ""
    return net


def bare_net() -> pandapowerNet:
    """Return a net with no entries at all, made by the steps of unpickling."""
    net = pandapowerNet.__new__(pandapowerNet)
    net.__setstate__(({}, False))
    return net
