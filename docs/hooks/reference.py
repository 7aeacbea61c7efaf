"""A MkDocs hook that writes the reference pages from the code.

Each page in docs/reference/ has a marker such as ``<!-- generated: commands -->``. The build puts
the generated text in its place, and never changes the file.
"""

import html
import inspect
import re

import click
from mkdocs.exceptions import PluginError

import mfdask
from mfdask import results
from mfdask.cli import main
from mfdask.cli.flags import section_of

MARKER = re.compile(r"<!-- generated: (\w+) -->")
# These are the words for the units that a job fills in from the input's coordinates.
UNITS = {"{length}": "length", "{size}": "area or volume", "{boundary_size}": "length or area"}


def on_page_markdown(markdown, *, page, **_):
    """Replace the marker of a reference page. MkDocs calls this for every page."""
    if not page.file.src_uri.startswith("reference/"):
        return markdown
    writers = {"python": python_reference, "commands": command_reference, "results": result_tables}
    marker = MARKER.search(markdown)
    if marker is None or marker[1] not in writers:
        raise PluginError(
            f"{page.file.src_uri} needs a line <!-- generated: NAME -->, "
            f"where NAME is one of {', '.join(writers)}"
        )
    return markdown.replace(marker[0], "\n\n".join(writers[marker[1]]()))


def python_reference():
    """Yield the headings, and the instructions from which mkdocstrings writes each entry."""
    sections = {"Functions": [], "Manifolds": [], "Errors and the version": []}
    for name in mfdask.__all__:
        member = getattr(mfdask, name)
        if inspect.isfunction(member):
            sections["Functions"].append(entry(f"mfdask.{name}"))
        elif member is mfdask.Manifold:
            sections["Manifolds"].insert(0, entry("mfdask.Manifold"))
        elif inspect.isclass(member) and issubclass(member, mfdask.Manifold):
            # The methods of a subclass are those that the entry of Manifold describes.
            sections["Manifolds"].append(entry(f"mfdask.{name}", members="false"))
        elif name == "__version__":
            text = f"### `mfdask.__version__`\n\nThe version as text, which is `{member}` here."
            sections["Errors and the version"].append(text)
        else:
            sections["Errors and the version"].append(entry(f"mfdask.{name}"))

    yield "## Functions"
    yield from sections.pop("Functions")
    yield "## Methods of a field"
    yield from accessor_entries("field", mfdask._accessors.FieldAccessor)
    yield "## Methods of a result"
    yield from accessor_entries("result", mfdask._accessors.ResultAccessor)
    for heading, entries in sections.items():
        yield f"## {heading}"
        yield from entries
    yield "## Converting to and from orix"
    yield "Import these functions from `mfdask.io.ebsd.crystal_map`."
    for name in ("from_crystal_map", "to_crystal_map"):
        yield entry(f"mfdask.io.ebsd.crystal_map.{name}", heading=name)


def accessor_entries(owner, accessor):
    """Yield an entry for each method of an accessor, under the name by which users call it."""
    for name in vars(accessor):
        if not name.startswith("_"):
            path = f"{accessor.__module__}.{accessor.__name__}.{name}"
            yield entry(path, heading=f"{owner}.mf.{name}")


def entry(path, *, heading=None, **options):
    """Return the instruction for mkdocstrings to describe the object with this dotted path."""
    options |= {"heading": heading or path, "toc_label": heading or path}
    lines = [f"      {name}: {value}" for name, value in options.items()]
    return "\n".join([f"::: {path}", "    options:", *lines])


def command_reference():
    """Yield each command's usage, description, examples and flags."""
    root = click.Context(main, info_name="mfdask", **main.context_settings)
    for name, command in main.commands.items():
        context = click.Context(command, info_name=name, parent=root)
        yield f"## mfdask {name}"
        yield f"```text\nmfdask {name} {' '.join(command.collect_usage_pieces(context))}\n```"
        for paragraph in inspect.cleandoc(command.help).split("\n\n"):
            # The character \b tells click not to wrap a paragraph, and marks the examples.
            if paragraph.startswith("\b"):
                _, title, *examples = map(str.strip, paragraph.splitlines())
                yield title
                yield "\n".join(["```sh", *examples, "```"])
            else:
                yield help_as_markdown(paragraph)
        yield from flag_tables(command, context)


def flag_tables(command, context):
    """Yield a heading and a table for each section of a command's --help."""
    sections = {}
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Option) and not parameter.hidden:
            spelling, text = parameter.get_help_record(context)
            meaning, _, default = text.partition("  [default: ")
            row = [
                "<br>".join(f"`{form}`" for form in spelling.split(" / ")),
                help_as_markdown(meaning),
                help_as_markdown(default.removesuffix("]")),
            ]
            sections.setdefault(section_of(parameter), []).append(row)
    for heading, rows in sections.items():
        anchor = "-".join([command.name, *re.findall(r"\w+", heading.lower())])
        yield f"### {heading} {{#{anchor}}}"
        yield table(["Flag", "Meaning", "Default"], rows)


def help_as_markdown(text):
    """Return plain help text as Markdown that shows every character, with flags as code."""
    text = re.sub(r"([\\`*_\[\]])", r"\\\1", html.escape(text, quote=False))
    # A long list without spaces would otherwise make its table wider than the page.
    text = re.sub(r",(?=\S)", ",<wbr>", text)
    return re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", text)


def result_tables():
    """Yield a table of the maps and a table of the other variables, for each kind of result."""
    yield (
        "Where the unit is given as a length, an area or a volume, it follows from the unit of "
        "the input's coordinates. The variable's attribute `units` names it."
    )
    for kind in results.all_kinds():
        yield f"## The result of `{kind.command}`"
        if not kind.maps:
            yield "It has " + ", ".join(f"`{each.name}`" for each in kind.columns) + ", as above."
            continue
        yield f"### Maps {{#{kind.name}-maps}}"
        rows = []
        for record in kind.maps:
            dimensions = ["those of the grid", *(f"`{name}`" for name in record.point_sizes)]
            rows.append([f"`{record.name}`", ", ".join(dimensions), record.dtype, meaning(record)])
        yield table(["Variable", "Dimensions", "Type", "Meaning"], rows)

        yield f"### Other variables {{#{kind.name}-columns}}"
        rows = []
        for record in kind.columns:
            dimensions = [
                {results.POINT: "those of a pixel", results.EACH: "those of `--each`"}.get(
                    name, f"`{name}`"
                )
                for name in record.dims
            ]
            units = UNITS.get(record.units, record.units or "")
            rows.append([f"`{record.name}`", ", ".join(dimensions), units, meaning(record)])
        yield table(["Variable", "Dimensions", "Unit", "Meaning"], rows)


def meaning(record):
    """Return a variable's description, and the option without which a result lacks it."""
    if command := getattr(record, "command", None):
        return f"{record.description} It is present only in a result of `{command}`."
    if record.only_with is None:
        return record.description
    return f"{record.description} It is present only with `--{record.only_with}`."


def table(headings, rows):
    """Return a Markdown table, without the columns that are empty in every row."""
    columns = [column for column in zip(headings, *rows, strict=True) if any(column[1:])]
    heading, *body = zip(*columns, strict=True)
    lines = [heading, ["---"] * len(heading), *body]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines
    )
