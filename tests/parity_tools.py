"""Run rows of the table of checks from a test."""

import pymarray as pm


def assert_parity(adata, only=None, **options):
    """Run these checks, and return the table. Some must pass; none may fail or go unrun."""
    table = pm.parity.check(adata, only=only, **options)
    wrong = table[table["verdict"] != "passed"]
    columns = ["check", "quantity", "difference", "tolerance", "verdict", "note"]
    assert table.attrs["passed"], "\n" + wrong[columns].to_string(index=False)
    return table
