"""Tables and columns that a net lacks. Which of them are needed depends on the net, and on pandapower's version."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.columns import MOST_NAMED
from pp_opfbounds.adapters.pandapower.new_nets import empty_net
from pp_opfbounds.errors import InputError


@contextmanager
def naming_what_is_missing(net: pandapowerNet) -> Iterator[None]:
    """Trace a failure to what an empty net has and this one lacks."""
    try:
        yield
    except (AttributeError, LookupError, InputError) as error:
        cause = error.__cause__ if isinstance(error, InputError) else error
        missing = _missing(net) if cause else []
        if named := [text for name, text in missing if repr(name) in str(cause)]:
            raise InputError(f"The net lacks {', '.join(named[:MOST_NAMED])}.") from error
        if missing and isinstance(error, InputError):
            texts = ", ".join(text for _, text in missing[:MOST_NAMED])
            raise InputError(f"{error}. The cause may be that the net lacks {texts}.") from error
        raise


def _missing(net: pandapowerNet) -> list[tuple[str, str]]:
    """Return the name of each missing table and column, and the words for it. Columns of filled tables come first."""
    standard = {name: value for name, value in empty_net().items() if not name.startswith(("_", "res_"))}
    tables = {name: net[name] for name in standard if isinstance(net.get(name), pd.DataFrame)}
    columns = [
        (column, f"the column {column} in its {name} table")
        for name in sorted(tables, key=lambda name: not len(tables[name]))
        for column in standard[name]
        if column not in tables[name]
    ]
    return [(name, f"net.{name}") for name in standard if name not in net] + columns
