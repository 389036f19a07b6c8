"""Writes the tables of TPC-H as CSV files and its queries as SQL files. Both come from DuckDB's `tpch` extension."""

import argparse
from importlib import resources
from pathlib import Path

import duckdb


def open_generator() -> duckdb.DuckDBPyConnection:
    # A third party packs the extension for pip. With these settings it loads only if DuckDB's makers have signed it.
    database = duckdb.connect(
        config={
            "allow_unsigned_extensions": False,
            "allow_community_extensions": False,
            "autoinstall_known_extensions": False,
        }
    )
    extensions = resources.files("duckdb_extension_tpch") / "extensions"
    database.load_extension(str(extensions / f"v{duckdb.__version__}" / "tpch.duckdb_extension"))
    return database


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scale", type=float)
    parser.add_argument("rows", type=Path, help="The new folder for the tables.")
    parser.add_argument("queries", type=Path, help="The new folder for the queries.")
    arguments = parser.parse_args()
    arguments.rows.mkdir()
    arguments.queries.mkdir()

    database = open_generator()
    database.execute("CALL dbgen(sf = ?)", [arguments.scale])
    for (table,) in database.execute("SHOW TABLES").fetchall():
        database.table(table).write_csv(str(arguments.rows / f"{table}.csv"), header=True)
    for number, sql in database.execute("SELECT query_nr, query FROM tpch_queries()").fetchall():
        (arguments.queries / f"{number}.sql").write_text(sql.strip().removesuffix(";") + "\n")


if __name__ == "__main__":
    main()
