"""A program written against a release keeps working: what is listed may grow, but never change."""

import inspect
from pathlib import Path

import typer
from api_reference import public

from pymarray.cli import app

PROMISED = Path(__file__).with_name("public_api.txt")


def surface():
    """A line for each function and command, with each argument's place, kind and default."""
    for module, members in public().items():
        for name, item in members.items():
            arguments = [] if inspect.isclass(item) else inspect.signature(item).parameters.values()
            words = [
                f"{'' if each.kind is each.KEYWORD_ONLY else f'{place}:'}{each.name}"
                + ("" if each.default is each.empty else f"={each.default!r}".replace(" ", ""))
                for place, each in enumerate(arguments)
            ]
            yield f"{module.__name__}.{name}", words
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command.{name}", [flag for each in command.params for flag in each.opts]


def test_nothing_promised_is_gone_and_nothing_new_is_unlisted():
    promised = {name: words for name, *words in map(str.split, PROMISED.read_text().splitlines())}
    assert {name: set(words) for name, words in surface()} == {
        name: set(words) for name, words in promised.items()
    }, f"Add what is new to {PROMISED.name}; never remove or change a word there."
