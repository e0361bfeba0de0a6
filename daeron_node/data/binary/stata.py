"""Reads Stata's .dta files with pandas."""

import io
import os
import warnings

from daeron_node.data.budget import check_unpacked_size
from daeron_node.data.columns import typed_column
from daeron_node.data.formats import refusing_damage
from daeron_node.data.naming import column_names
from daeron_node.data.selection import Selection
from daeron_node.data.settle import table_of
from daeron_node.data.table import Table, TypedColumn
from daeron_node.extras import require


def read_stata(file: io.BufferedReader, selection: Selection) -> Table:
    stata = require("pandas.io.stata", "stata", "a Stata file")
    check_unpacked_size(os.fstat(file.fileno()).st_size)
    with refusing_damage("Stata"), warnings.catch_warnings(action="ignore"), stata.StataReader(file) as dta:
        keys = list(dta.variable_labels())
        # pandas has no public way to a column's set of labels, or to its format.
        label_names, formats = list(dta._lbllist), list(dta._fmtlist)
        fields = selection.pick(column_names(keys, selection))
        wanted = list(dict.fromkeys(keys[field.index] for field in fields))
        frame = dta.read(columns=wanted or keys[:1], convert_categoricals=False)
        label_sets = dta.value_labels()
    columns = {}
    for field in fields:
        values = frame[keys[field.index]]
        if formats[field.index].startswith(("%ty", "ty")):
            values = values.map(lambda date: getattr(date, "year", None))
        column = typed_column(values, field)
        labels = label_sets.get(label_names[field.index], {})
        if labels and column.levels is None:
            labels = {int(code): label for code, label in labels.items() if label.strip()}
            column = TypedColumn(column.values, column.missing, labels=labels)
        columns[field] = column
    return table_of(columns, selection, range(1, len(frame) + 1))
