"""Writes a survey as an `abmda.Observe`, in each of the forms that a table may take."""

import datetime
import math

import pandas as pd

import abmda
from tests.studies.formulas import formula
from tests.studies.readings import Range

_ORIGIN = datetime.date(2024, 2, 26)
_DAYS = {"days": 1, "weeks": 7}


def dates(plan):
    days = _DAYS.get(plan.features["dates"])
    return days and {"origin": str(_ORIGIN), "step": f"{days} days"}


def where(plan, selector):
    """A statistic's selector, as abmda takes it."""
    labels = _place(plan, selector) | _rest(plan, selector, form="all")
    return {"t": _times(plan, selector.times), **labels}


def _times(plan, times, to_last_day=False):
    first, last = times[0], times[-1]
    if days := _DAYS.get(plan.features["dates"]):
        ends = days * first, days * last + (days - 1) * to_last_day
        first, last = (str(_ORIGIN + datetime.timedelta(day)) for day in ends)
    return first if first == last else f"{first}..{last}"


def _place(plan, selector):
    is_one = len(selector.places) == 1
    return dict(zip(plan.space.axes, selector.places[0], strict=True)) if is_one else {}


def _rest(plan, selector, form):
    found, healths = {"action": selector.action} if selector.action else {}, selector.healths
    if len(healths) == 1:
        return found | {"health": healths[0]}
    if form == "list":
        return found | {"health": list(healths)}
    if form == "range" or healths != plan.healths:
        return found | {"health": f"{healths[0]}..{healths[-1]}"}
    return found


def observe(survey, folder):
    plan, operator, features = survey.plan, survey.operator, survey.plan.features
    options = {
        "where": _rest(plan, survey.rows[0].selector, features["labels"]),
        **survey.arguments,
    }
    rows = [
        {"t": _times(plan, row.selector.times), **_place(plan, row.selector), **_cells(survey, row)}
        for row in survey.rows
    ]
    if operator.varies:
        name, form = next(iter(survey.arguments)), features["argument"]
        options[name] = survey.varying if form == "function" else formula(survey.varying)
        for cells, row in zip(rows, survey.rows, strict=True):
            if form == "column":
                cells[name] = survey.varying(row, None)
            elif form == "covariate":
                cells["effort"] = row.effort
        if form == "column":
            del options[name]
    if reshape := {"wide": _wide, "visits": _visits, "line list": _line_list}.get(
        features["table"]
    ):
        rows, more = reshape(survey, rows)
        options |= more
    if all(row.reading == 1 for row in survey.rows):  # or repeats would look like a line list
        options.setdefault("line_list", False)
    if features["table"] == "frame":
        return abmda.Observe(operator.name, pd.DataFrame(rows), **options)
    if features["table"] == "file":
        pd.DataFrame(rows).to_csv(folder / "survey.csv", index=False)
        return abmda.Observe(operator.name, folder / "survey.csv", **options)
    headers = dict.fromkeys(header for row in rows for header in row) or ["t"]
    return abmda.Observe(operator.name, {k: [x.get(k) for x in rows] for k in headers}, **options)


def columns(survey):
    return survey.operator.columns or survey.plan.healths


def _cells(survey, row):
    reading = row.reading
    if isinstance(reading, Range):
        reading = _censored(*reading, is_whole=survey.operator.reading != "real")
    parts = reading if isinstance(reading, tuple) else (reading,)
    return dict(zip(columns(survey), parts, strict=True))


def _censored(low, high, is_whole):
    if low == -math.inf:
        return f"<{high + is_whole}" if int(high) % 2 else f"<={high}"
    if high == math.inf:
        return f">{low - is_whole}" if int(low) % 2 else f">={low}"
    return f"{low}..{high}"


def _side_by_side(survey, rows, header):
    """Joins rows that differ only in their reading and what `header` takes out of them."""
    joined, (column,) = {}, columns(survey)
    for index, row in enumerate(rows):
        reading, name = row.pop(column), header(index, row)
        joined.setdefault(tuple(row.values()), row)[name] = reading
    return list(joined.values())


def _wide(survey, rows):
    return _side_by_side(survey, rows, lambda index, row: str(row.pop("t"))), {"wide": "t"}


def _visits(survey, rows):
    return _side_by_side(survey, rows, lambda index, row: f"v.{index % 2 + 1}"), {"visits": "v"}


def _line_list(survey, rows):
    plan, (column,), cases = survey.plan, columns(survey), []
    in_groups = max(row.reading for row in survey.rows) > 30
    for cells, row in zip(rows, survey.rows, strict=True):
        times, count = row.selector.times, cells.pop(column)
        for case in range(min(count, 1) if in_groups else count):
            t = times[(case + len(cases)) % len(times)]
            cases.append(cells | {"t": _times(plan, [t])} | ({column: count} if in_groups else {}))
    first, last = survey.rows[0].selector, survey.rows[-1].selector
    covered = {
        "t": _times(plan, [first.times[0], last.times[-1]], to_last_day=True),
        **_rest(plan, first, plan.features["labels"]),
    }
    return cases, {"where": covered, "line_list": {"steps": len(first.times)}}
