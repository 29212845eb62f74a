"""Fills a template that extends page.html. Every value is escaped, unless it is `Markup`."""

import jinja2

from simgrad._version import __version__

REPORT_FORMAT = 1


def render(template: str, **values: object) -> str:
    """Fill the template at this path within the package."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("simgrad", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["seconds"] = lambda value: f"{round(value, 3):g}"
    page = environment.get_template(template)
    return page.render(version=__version__, format_version=REPORT_FORMAT, **values)
