"""Users' names in plots."""


def literal(name: str) -> str:
    """`name` such that matplotlib shows it as written, and keeps it in a legend."""
    escaped = str(name).replace(r"\$", "\\\u200b$").replace("$", r"\$")
    return "\u200b" + escaped if escaped.startswith("_") else escaped
