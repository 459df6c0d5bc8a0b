"""Call the limma pipelines of peers.R."""

from functools import cache
from pathlib import Path

from pymarray.parity import session


@cache
def _functions():
    sourced = session.call_for_object("base::source", str(Path(__file__).with_suffix(".R")))
    return session.call_for_object("base::getElement", sourced, "value")


def call(name, **arguments):
    function = session.call_for_object("base::getElement", _functions(), name)
    return session.call("base::do.call", function, arguments)
