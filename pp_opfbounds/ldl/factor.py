"""The numeric factorisation, front by front, and solves with its result."""

from dataclasses import dataclass

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.jit import Lanes, Real, Record, anywhere, kernel, lane_zeros, on_threads, where
from pp_opfbounds.ldl.analysis import Analysis, Fronts
from pp_opfbounds.ldl.dense import eliminate_columns, substitute_backward, substitute_forward, subtract

_WORTH_SPLITTING = 8_000_000
"""A front with more operations than this is split among the threads: they outweigh starting those three times."""
_ASSEMBLY_PIVOTS = 40
"""In that count, assembling a front costs as much as eliminating this many more pivots."""
_FLOOR_SHARE = 0.1
"""A pivot below this share of its regularisation is taken for rounding error."""


@dataclass(frozen=True, eq=False)
class Factor(Record):
    """The factor of one matrix in each lane.

    Write the elements' matrices into `values`, at their offsets. Then call `factorise`, and `solve`.
    """

    fronts: Fronts
    front_count: int
    threads: int
    shares: Ints
    entries: Floats
    values: Lanes
    regularisation: Lanes
    """What is added to each entry of the diagonal."""
    floor: Lanes
    """The least pivot that is more than rounding. After `factorise`, it is how far each pivot lay above that."""
    largest: int
    columns: Lanes
    """Room for a front's part of a vector, for each thread."""
    spills: Lanes
    """What each thread passes up to the top. They collect it apart, so that none writes where another does."""

    @classmethod
    def of(cls, analysis: Analysis, entries: Floats, lanes: int) -> "Factor":
        count, threads, fronts = len(analysis.position), analysis.threads, analysis.fronts
        return cls(
            fronts=fronts,
            front_count=len(analysis.work),
            threads=threads,
            shares=analysis.shares,
            entries=entries[analysis.entry_order],
            values=lane_zeros(analysis.memory, lanes),
            regularisation=lane_zeros(count, lanes),
            floor=lane_zeros(count, lanes),
            largest=analysis.largest,
            columns=lane_zeros(threads * analysis.largest, lanes),
            spills=lane_zeros(threads * (count - fronts.first_pivot[analysis.shares[-1]]), lanes),
        )

    @kernel
    def has_expected_signs(self) -> int:
        """Return 1 if the last factorisation had to replace no pivot, and else 0."""
        for unknown in range(self.fronts.first_pivot[self.front_count]):
            if not anywhere(self.floor[unknown] > 0):
                return 0
        return 1

    @kernel
    def clear(self) -> None:
        """Set the matrix to zero. One that is assembled needs that each time, since its factor overwrites it."""
        for i in range(self.fronts.panel[self.front_count]):
            self.values[i] = 0.0

    @kernel
    def factorise(self, relative: Real, for_positive: Real, for_negative: Real) -> None:
        """Factorise the matrix, with its diagonal moved away from zero.

        Each entry moves by a `relative` share of itself, and by a fixed amount that depends on the sign of its pivot.
        """
        self.prepare_diagonal(relative, for_positive, for_negative)
        on_threads(self.threads, self.factorise_share)
        for front in range(self.shares[self.threads], self.front_count):
            rows = self.pivots(front) + self.remaining(front)
            self.factorise_front(
                front,
                where((self.pivots(front) + _ASSEMBLY_PIVOTS) * rows * rows > 2 * _WORTH_SPLITTING, self.threads, 1),
            )

    @kernel
    def solve(self, x: Lanes) -> None:
        """Overwrite the right-hand side `x` with the solution."""
        first, top = self.shares[self.threads], self.fronts.first_pivot[self.shares[self.threads]]
        count = self.fronts.first_pivot[self.front_count]
        on_threads(self.threads, self.forward_share, x)
        for thread in range(self.threads):
            spill = self.spills[thread * (count - top) :]
            for i in range(count - top):
                x[top + i], spill[i] = x[top + i] + spill[i], 0.0
        self.forward(first, self.front_count, x, self.columns, count, x)
        self.backward(first, self.front_count, x, self.columns)
        on_threads(self.threads, self.backward_share, x)

    @kernel
    def multiply(self, x: Lanes, is_transposed: int, result: Lanes) -> None:
        """Write L x, or L' x."""
        fronts = self.fronts
        for unknown in range(fronts.first_pivot[self.front_count]):
            result[unknown] = 0.0
        for front in range(self.front_count):
            first, pivots = fronts.first_pivot[front], self.pivots(front)
            rows, members = pivots + self.remaining(front), fronts.members[fronts.start[fronts.old_count + front] :]
            for j in range(pivots):
                column, total = self.values[fronts.panel[front] + j * rows :], 0.0
                for i in range(j + 1, rows):
                    row = first + i
                    if i >= pivots:
                        row = members[i - pivots]
                    if is_transposed == 1:
                        total = total + column[i] * x[row]
                    else:
                        result[row] += column[i] * x[first + j]
                result[first + j] += total + x[first + j] / column[j]

    @kernel
    def factorise_share(self, thread: int) -> None:
        for front in range(self.shares[thread], self.shares[thread + 1]):
            self.factorise_front(front, 1)

    @kernel
    def factorise_front(self, front: int, parts: int) -> None:
        """Assemble and eliminate one front, on `parts` threads."""
        on_threads(parts, self.assemble, parts, front)
        self.eliminate(-1, parts, front)
        if parts > 1:
            on_threads(parts, self.eliminate, parts, front)
        on_threads(parts, self.update, parts, front)

    @kernel
    def forward_share(self, thread: int, x: Lanes) -> None:
        top, count = self.fronts.first_pivot[self.shares[self.threads]], self.fronts.first_pivot[self.front_count]
        dense, spill = self.columns[thread * self.largest :], self.spills[thread * (count - top) :]
        self.forward(self.shares[thread], self.shares[thread + 1], x, dense, top, spill)

    @kernel
    def backward_share(self, thread: int, x: Lanes) -> None:
        self.backward(self.shares[thread], self.shares[thread + 1], x, self.columns[thread * self.largest :])

    @kernel
    def pivots(self, front: int) -> int:
        return self.fronts.first_pivot[front + 1] - self.fronts.first_pivot[front]

    @kernel
    def remaining(self, front: int) -> int:
        """Return the number of a front's rows that are no pivots, which is the size of its new element."""
        element = self.fronts.old_count + front
        return self.fronts.start[element + 1] - self.fronts.start[element]

    @kernel
    def prepare_diagonal(self, relative: Real, for_positive: Real, for_negative: Real) -> None:
        """Fill in `regularisation` and `floor`, from the diagonal of the elements' sum."""
        fronts, diagonal = self.fronts, self.floor
        for unknown in range(fronts.first_pivot[self.front_count]):
            diagonal[unknown] = 0.0
        for element in range(where(fronts.is_assembled == 1, 0, fronts.old_count)):
            members, size = fronts.members[fronts.start[element] :], fronts.start[element + 1] - fronts.start[element]
            for j in range(size):
                diagonal[members[j]] += self.values[fronts.offset[element] + j * (size + 1)]
        for front in range(self.front_count):
            for unknown in range(fronts.first_pivot[front], fronts.first_pivot[front + 1]):
                j = unknown - fronts.first_pivot[front]
                if fronts.is_assembled == 1:
                    diagonal[unknown] = self.values[self.column(front, j) + j]
                is_positive = unknown < fronts.first_pivot[front] + fronts.positive[front]
                self.regularisation[unknown] = relative * diagonal[unknown] + where(
                    is_positive, for_positive, -for_negative
                )
                self.floor[unknown] = _FLOOR_SHARE * abs(self.regularisation[unknown])

    @kernel
    def assemble(self, part: int, parts: int, front: int) -> None:
        """Sum the front's elements into one part of its columns."""
        fronts, pivots = self.fronts, self.pivots(front)
        rows = pivots + self.remaining(front)
        left, right = _column_of_share(rows, part, parts), _column_of_share(rows, part + 1, parts)
        for j in range(left, right):
            column = self.values[self.column(front, j) :]
            if j >= pivots or fronts.is_assembled == 0:
                for i in range(j, rows):
                    column[i] = 0.0
            if j < pivots:
                column[j] += self.regularisation[fronts.first_pivot[front] + j]
        for entry in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            offset = fronts.entry_offset[entry] - fronts.panel[front]
            if offset >= left * rows and offset < right * rows:
                self.values[fronts.entry_offset[entry]] += self.entries[entry]
        for taken in range(fronts.taken_start[front], fronts.taken_start[front + 1]):
            element = fronts.taken[taken]
            place, size = fronts.place[fronts.start[element] :], fronts.start[element + 1] - fronts.start[element]
            for j in range(where(element < fronts.is_assembled * fronts.old_count, 0, size)):
                if place[j] >= left and place[j] < right:
                    column = self.values[self.column(front, place[j]) :]
                    source = self.values[fronts.offset[element] + j * size :]
                    for i in range(j, size):
                        column[place[i]] += source[i]

    @kernel
    def column(self, front: int, j: int) -> int:
        """Return the offset of the front's column j, in its panel or else in its new element.

        The element lacks the pivots' rows, which the offset allows for.
        """
        fronts, pivots, remaining = self.fronts, self.pivots(front), self.remaining(front)
        in_element = fronts.offset[fronts.old_count + front] + (j - pivots) * remaining - pivots
        return where(j < pivots, fronts.panel[front] + j * (pivots + remaining), in_element)

    @kernel
    def eliminate(self, part: int, parts: int, front: int) -> None:
        """Compute one part of the front's rows of L.

        Parts from 0 on share the rows below the pivots. Part -1 has the pivots' rows, and all others if it is alone.
        """
        fronts, pivots, remaining = self.fronts, self.pivots(front), self.remaining(front)
        top = where(part < 0, 0, pivots + remaining * part // parts)
        bottom = pivots + where(parts == 1, remaining, remaining * (part + 1) // parts)
        panel, floor = self.values[fronts.panel[front] :], self.floor[fronts.first_pivot[front] :]
        eliminate_columns(panel, pivots + remaining, fronts.positive[front], 0, pivots, top, bottom, floor)

    @kernel
    def update(self, part: int, parts: int, front: int) -> None:
        """Subtract the panel's contribution from one part of the columns of the front's new element."""
        pivots, remaining = self.pivots(front), self.remaining(front)
        left = pivots + _column_of_share(remaining, part, parts)
        right = pivots + _column_of_share(remaining, part + 1, parts)
        if left < right:
            rows, panel = pivots + remaining, self.values[self.fronts.panel[front] :]
            target = self.values[self.column(front, left) + left :]
            subtract(target, remaining, panel, rows, self.fronts.positive[front], 0, pivots, left, right, left, rows)

    @kernel
    def forward(self, first: int, last: int, x: Lanes, dense: Lanes, top: int, spill: Lanes) -> None:
        """Substitute forward through the fronts `first:last`. Updates of the unknowns from `top` on go to `spill`."""
        fronts = self.fronts
        for front in range(first, last):
            pivots, remaining, own = self.pivots(front), self.remaining(front), x[fronts.first_pivot[front] :]
            for i in range(pivots):
                dense[i] = own[i]
            for i in range(remaining):
                dense[pivots + i] = 0.0
            panel = self.values[fronts.panel[front] :]
            substitute_forward(panel, pivots + remaining, pivots, fronts.positive[front], dense)
            for i in range(pivots):
                own[i] = dense[i]
            members = fronts.members[fronts.start[fronts.old_count + front] :]
            for i in range(remaining):
                if members[i] < top:
                    x[members[i]] += dense[pivots + i]
                else:
                    spill[members[i] - top] += dense[pivots + i]

    @kernel
    def backward(self, first: int, last: int, x: Lanes, dense: Lanes) -> None:
        """Substitute backward through the fronts `first:last`."""
        fronts = self.fronts
        for front in range(last - 1, first - 1, -1):
            pivots, remaining, own = self.pivots(front), self.remaining(front), x[fronts.first_pivot[front] :]
            members = fronts.members[fronts.start[fronts.old_count + front] :]
            for i in range(pivots):
                dense[i] = own[i]
            for i in range(remaining):
                dense[pivots + i] = x[members[i]]
            substitute_backward(self.values[fronts.panel[front] :], pivots + remaining, pivots, dense)
            for i in range(pivots):
                own[i] = dense[i]


@kernel
def _column_of_share(columns: int, part: int, parts: int) -> int:
    """Return the first column of a part, if a lower triangle is cut into parts of equal area."""
    if part == 0 or part == parts:
        return part // parts * columns
    rest = columns
    while rest * rest * parts > columns * columns * (parts - part):
        rest -= 1
    return columns - rest
