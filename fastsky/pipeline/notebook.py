"""How a `Localization` shows itself in Jupyter. Every run imports this, so its own imports wait."""

from fastsky.localization import Localization


def notebook_html(localization: Localization) -> str:
    """The warnings, the printout of `fastsky localize` as a table, and the picture."""
    from base64 import b64encode
    from html import escape

    from fastsky.io.products.summary import findings
    from fastsky.observing.picture import localization_picture

    left = 'style="text-align: left"'
    rows = [("Event", localization.trigger.id)] if localization.trigger.id else []
    rows += [*(("Warning", warning) for warning in localization.warnings), *findings(localization)]
    table = "".join(f"<tr><th {left}>{label}</th><td {left}>{escape(text)}</td></tr>" for label, text in rows)
    picture = b64encode(localization_picture(localization, "png")).decode()
    # The two classes keep MathJax from reading dollar signs in a user's text as mathematics.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore">{table}</table>'
        f'<img alt="Sky map" style="max-width: 100%" src="data:image/png;base64,{picture}">'
    )
