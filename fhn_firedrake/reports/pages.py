"""Fills the HTML templates. Everything is escaped, so a user's text stays text."""

import base64

import jinja2


def _scientific(value: float | None, digits: int = 2) -> str:
    return "–" if value is None else f"{value:.{digits}e}".replace("e-0", "e-").replace("e+0", "e")


def render(template: str, **content: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fhn_firedrake.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["sci"] = _scientific
    environment.filters["png"] = lambda data: (
        "data:image/png;base64," + base64.b64encode(data).decode()
    )
    return environment.get_template(template).render(**content)
