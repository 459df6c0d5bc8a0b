"""The API reference as Markdown: every public name, from the docstrings that ``help()`` shows."""

import inspect
import re

import pymarray as pm

_ROLE = re.compile(r":(?:func|class|mod):`~?([\w.]+)`")
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)


def public():
    """For each public module, its public functions and classes by name."""
    top = {name: getattr(pm, name) for name in pm.__all__}
    modules = [pm, *filter(inspect.ismodule, top.values())]
    return {
        module: {name: item for name in module.__all__ if callable(item := getattr(module, name))}
        for module in modules
    }


def page_name(module):
    """The page of a module, within the reference's folder."""
    return f"{module.__name__.rpartition('.')[2]}.md"


def pages():
    """The text of each module's page, by its name."""
    modules = public()
    links = {module.__name__: page_name(module) for module in modules}
    for module, members in modules.items():
        links |= {f"{module.__name__}.{n}": f"{page_name(module)}#{n.lower()}" for n in members}
    return {page_name(module): _page(module, members, links) for module, members in modules.items()}


def _page(module, members, links):
    def link(role):
        name = role[1] if role[1] in links else f"{module.__name__}.{role[1]}"
        if name not in links:
            raise LookupError(f"A docstring of {module.__name__} cites {role[1]}: not public.")
        return f"[`{_short(name)}`]({links[name]})"

    parts = [f"# {_short(module.__name__)}", _markdown(module)]
    for name, item in members.items():
        parts.append(f"## {name}")
        if not inspect.isclass(item):
            parts.append(f"```python\n{_signature(_short(f'{module.__name__}.{name}'), item)}\n```")
        parts.append(_markdown(item))
    return _ROLE.sub(link, "\n\n".join(parts)) + "\n"


def _short(name):
    return name.replace("pymarray.", "pm.")


def _signature(name, function):
    """Without annotations, which are mostly private aliases."""
    signature = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    text = name + str(inspect.Signature(plain))
    lines = [""]
    for part in re.split(r"(?<=,) (?=[\w*]+(?:[=,)]))", text):
        if len(lines[-1]) + len(part) > 80:
            lines.append("   ")
        lines[-1] += f" {part}" if lines[-1] else part
    return "\n".join(lines)


def _markdown(item):
    """A NumPy-style docstring. A line with indented ones under it is a term and its definition."""
    lines = _SECTION.sub(r"**\1**\n", inspect.getdoc(item) or "").splitlines()
    done = []
    for before, line, after in zip(["", *lines], lines, [*lines[1:], ""], strict=False):
        if _flush(line) and after.startswith(" "):
            done += ["", line if "`" in line else f"`{line}`"]
        elif _flush(before) and line.startswith(" "):
            done.append(f":   {line.lstrip()}")
        else:
            done += ["", line] if _flush(line) and before.startswith(" ") else [line]
    return "\n".join(done)


def _flush(line):
    return bool(line) and not line.startswith(" ")
