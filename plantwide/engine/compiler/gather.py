"""Loading a constant of a look-up table in each lane, from the row that the lane asks for."""

from dataclasses import dataclass, field

from plantwide.engine.compiler.emit import stored
from plantwide.engine.compiler.lanes import DOUBLE, INT32, INT64, Lanes
from plantwide.model.algebra import Array


@dataclass(frozen=True)
class Gather:
    """The operation that gives one column of `rows`. `name` identifies their contents."""

    name: str
    column: int
    rows: Array = field(compare=False, repr=False)

    def __call__(self, number: Lanes) -> Lanes:
        """The entry of the row with this number. No number, not even NaN, leaves the table."""
        builder, (n_rows, n_columns) = number.builder, self.rows.shape
        number = (number > 0.0).choose(number, 0.0)
        number = (number < n_rows - 1).choose(number, n_rows - 1)
        starts = (number * n_columns).converted("fptosi", INT32)
        table, result = stored(builder, self.rows, DOUBLE, self.name), number.value
        for lane in map(INT32, range(number.width)):
            start = builder.zext(builder.extract_element(starts.value, lane), INT64)
            address = builder.gep(builder.gep(table, [start]), [INT64(self.column)])
            result = builder.insert_element(result, builder.load(address), lane)
        return Lanes(builder, result)
