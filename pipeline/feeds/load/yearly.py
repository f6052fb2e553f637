"""Tables that have a column for each year."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.load.batches import Piece
from roadrisk.pipeline.feeds.values.cells import as_text


def one_piece_a_year(pieces: list[Piece], feed: str, intake: Intake) -> list[Piece]:
    """A table with a column for each year becomes one table for each year."""
    file_years = sorted({piece.year for piece in pieces if piece.year})
    unfolded = []
    for piece in pieces:
        table, bindings = piece.table, piece.mapping.bindings
        filled = {year for item in bindings for year, column in item.by_year if table.cells[column].count()}
        if not filled:
            unfolded.append(piece)
        elif (own_years := _years_of_repeated_rows(piece)) is not None:
            unfolded.append(_in_years(piece, own_years))
        else:
            # Of yearly files that each look back some years, a year comes from the first that is not older.
            years = [
                year
                for year in sorted(filled)
                if piece.year is None or piece.year == next((own for own in file_years if own >= year), file_years[-1])
            ] or [max(filled)]
            intake.ledger.count_copies(feed, table.name, len(table.rows), len(years))
            undated = piece.with_bindings(item for item in bindings if item.field.name != "year")
            unfolded += [_in_years(replace(undated, year=year), pl.lit(year)) for year in years]
    return unfolded


def _years_of_repeated_rows(piece: Piece) -> pl.Series | None:
    """Each row's own year, where the table already has a row for each segment and year."""
    columns = {item.field.name: piece.table.cells[item.column] for item in piece.mapping.bindings if item.column}
    place = pl.DataFrame({name: columns[name] for name in ("route_id", "from_measure", "measure") if name in columns})
    if "year" not in columns or place.width < 2:
        return None
    if place.with_columns(year=columns["year"]).n_unique() < 1.5 * place.n_unique():
        return None
    return as_text(columns["year"]).str.extract("([0-9]{4})").cast(pl.Int32)


def _in_years(piece: Piece, years: pl.Series | pl.Expr) -> Piece:
    """Each row takes its year's columns."""
    cells, bindings = piece.table.cells, []
    for item in piece.mapping.bindings:
        name = f"yearly {item.field.name}"
        if item.by_year:
            choices = (pl.when(years == year).then(as_text(cells[column])) for year, column in item.by_year)
            cells = cells.with_columns(pl.coalesce(choices).alias(name))
        bindings.append(replace(item, column=name, by_year=()) if item.by_year else item)
    return piece.with_cells(cells).with_bindings(bindings)
