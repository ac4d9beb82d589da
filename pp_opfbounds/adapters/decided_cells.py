"""The cells that `decide` names, found in the user's tables."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pp_opfbounds.adapters.decider import Decider, Reach, Role
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.questions.decisions import Decisions, Wish

_STATES = (0.0, 1.0)


@dataclass(frozen=True)
class Lever:
    """A lever is one or more cells of a column that always take the same value."""

    key: Key
    role: Role
    labels: tuple[int, ...]
    present: tuple[float, ...]
    """The value that each cell has in the input."""
    values: tuple[float, ...]
    """The values to choose from."""
    names: tuple[str, ...]
    is_named: bool
    """Whether the user gave its indices. If not, it is left out where it has no effect, and no error is raised."""
    reaches: tuple[Reach, ...] = ()
    """What each cell acts on. A lever that stays open has none, since the closed input has it open already."""

    @property
    def is_stepped(self) -> bool:
        return self.role in (Role.TAP, Role.SHUNT)

    @property
    def stays_open(self) -> bool:
        return not self.is_stepped and not any(self.values)


def find_levers(source: Source, decisions: Decisions, allows_idle: bool) -> tuple[Source, list[Lever]]:
    """Return the input with all decided cells closed that may close, and the levers on its case.

    With `allows_idle`, a lever without effect is left out even if the user named it, and there may be none left.
    """
    decider = source.decider
    levers = [lever for wish in decisions.wishes for lever in _levers(decider, wish)]
    cells = Counter((lever.key, label) for lever in levers for label in lever.labels)
    for (key, label), count in cells.items():
        if count > 1:
            raise InputError(f"decide names {_name(source, key, label)} twice.")
    # What is closed here has to be supplied in every setting, so nothing may be closed that no setting closes.
    switched = [lever for lever in levers if not lever.is_stepped]
    closed = decider.closed({(each.key, label): not each.stays_open for each in switched for label in each.labels})

    reaching, decider = [], closed.decider
    for lever in levers:
        if lever.stays_open:
            reaching.append(lever)
            continue
        reaches = tuple(decider.reach(lever.key, label, source) for label in lever.labels)
        idle = [name for name, reach in zip(lever.names, reaches, strict=True) if reach.is_idle]
        if idle and lever.is_named and not allows_idle:
            raise InputError(
                f"decide: {idle[0]} has no effect, as its element is out of service, bypassed, held open "
                "or not supplied in any setting. Leave it out, or put that in service."
            )
        if len(idle) < len(reaches):
            reaching.append(replace(lever, reaches=reaches))
    for element, column in (wish.key for wish in decisions.wishes):
        if not (allows_idle or any(lever.key == (element, column) for lever in reaching)):
            raise InputError(f"decide: there is no {element} that is in service and supplied, to choose its {column}.")
    return closed, reaching


def _levers(decider: Decider[Source], wish: Wish) -> Iterator[Lever]:
    """Yield the levers that a wish asks for. Elements without a range are skipped, unless the wish names them."""
    source, key = decider.source, wish.key
    if key not in decider.roles:
        raise InputError(f"decide: {key!r} cannot be decided. These can: {', '.join(map(repr, decider.roles))}.")
    role = decider.roles[key]
    present = source.editor.present(key).to_dict()
    groups = wish.groups(list(present))
    faults = []
    for labels in groups:
        for label in labels:
            if label not in present:
                raise InputError(f"decide[{key!r}]: there is no {key[0]} {label}.")
        names = tuple(_name(source, key, label) for label in labels)
        if role in (Role.SERVICE, Role.SWITCH):
            values = wish.values or _STATES
            if not {*values} <= {*_STATES}:
                raise InputError(f"decide: {names[0]} can only be True or False.")
            now = tuple(float(present[label] != 0) for label in labels)
            yield Lever(key, role, labels, now, values, names, wish.labels is not None)
            continue
        ranges = []
        for label in labels:
            if isinstance(own := wish.values or decider.own_values(key, label), str):
                faults.append(f"decide: {_name(source, key, label)} has no range. {own}")
            elif cause := decider.why_idle(key, label):
                raise InputError(f"decide: {_name(source, key, label)} has no effect, as {cause}")
            elif cause := decider.why_undefined(key, label, own):
                raise InputError(f"decide: {_name(source, key, label)} cannot take all its values, as {cause}")
            else:
                ranges.append(set(own))
        if len(ranges) == len(labels):
            if not (values := tuple(sorted(set.intersection(*ranges)))):
                raise InputError(f"decide: {names[0]} moves together with cells whose ranges have no value in common.")
            yield Lever(key, role, labels, tuple(map(present.__getitem__, labels)), values, names, bool(wish.labels))
    if faults and (wish.labels or len(faults) == len(groups)):
        raise InputError(faults[0])


def _name(source: Source, key: Key, label: int) -> str:
    return f"{key[1]} of {source.name_cells_element(key[0], label)}"
