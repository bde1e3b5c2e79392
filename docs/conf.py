"""The site. Each page is plain Markdown; a comment in it marks what is generated here."""

import re

import click

import gsplice_gpu
from gsplice_gpu.cli import main
from gsplice_gpu.cli.flags import sections_of
from gsplice_gpu.estimators.base import PARAMETERS

project, release = "gsplice-gpu", gsplice_gpu.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
smartquotes_action = "qe"  # a flag's two hyphens must not become a dash
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_rtype = False
#: As variables, attributes would lose their last underscore, and several on a line their order.
napoleon_custom_sections = [("Attributes", "params_style")]
html_theme, html_title = "furo", project
html_show_copyright = html_show_sourcelink = False
#: scikit-learn's own methods, which its manual describes.
_INHERITED = re.compile(
    r"[gs]et_(params|metadata_routing|output|\w+_request)|fit_transform|inverse_transform"
)


def _flags(command, seen):
    """A section that an earlier command has too is only referred to."""
    context = click.Context(command, show_default=True)
    for title, records in sections_of(command.params, context).items():
        if (first := seen.setdefault(tuple(records), command.name)) != command.name:
            yield f"**{title}**: as for [`{first}`](#gsplice-{first}).\n"
            continue
        yield f"**{title}**\n"
        yield from (f"- `{flags}`: {text}" for flags, text in records)
        yield ""


def _commands(_):
    seen, lines = {}, []
    for name, command in main.commands.items():
        lines += [f"### gsplice {name}\n", re.sub(r"\n +", "\n", command.help), ""]
        lines += _flags(command, seen)
    return "\n".join(lines)


def _reference(names):
    lines = ["```{eval-rst}"]
    for name in names.split():
        module, _, last = f"gsplice_gpu.{name}".rpartition(".")
        if last[0].isupper():
            lines += [
                f".. autoclass:: {module}.{last}",
                "   :members:",
                "   :inherited-members:",
                "",
            ]
        else:
            lines += [f".. autofunction:: {module}.{last}", ""]
    return "\n".join([*lines, "```"])


def _contents(text):
    """The sidebar, from the headings of the first page and the links under each."""
    for section in text.split("\n## ")[1:]:
        if pages := re.findall(r"^- \[[^]]+\]\((\S+)\.md\)", section, re.MULTILINE):
            caption = section.partition("\n")[0]
            yield "\n".join(
                ["\n```{toctree}", ":hidden:", f":caption: {caption}\n", *pages, "```\n"]
            )


def _generate(_app, page, source):
    makers = {"commands": _commands, "reference": _reference}
    source[0] = re.sub(
        r"<!-- (commands|reference):?(.*?)-->",
        lambda found: makers[found[1]](found[2]),
        source[0],
        flags=re.DOTALL,
    )
    if page == "index":
        source[0] += "".join(_contents(source[0]))


def _shared_parameters_once(_app, _what, name, own, _options, lines):
    if PARAMETERS in (own.__doc__ or "") and not name.endswith("Regressor"):
        start = lines.index("Parameters")
        end = start + len(PARAMETERS.strip().splitlines())
        rest = ["Attributes", "----------"] * bool(lines[end])
        lines[start:end] = [
            "It has the parameters and attributes of `GroupSplicingRegressor`.",
            "",
            *rest,
        ]


def _is_skipped(_app, _what, name, own, skip, _options):
    return skip or isinstance(own, property) or bool(_INHERITED.fullmatch(name))


def setup(app):
    app.connect("source-read", _generate)
    app.connect("autodoc-process-docstring", _shared_parameters_once, priority=100)
    app.connect("autodoc-skip-member", _is_skipped)
