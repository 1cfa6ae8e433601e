"""Keeping credentials out of text. It imports no library, so that the command starts quickly."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^?\s]*)\?[^\s'\"]*")
_SHORTEST_SECRET = 4  # Blanking shorter strings would only garble messages.


def redact(text: str, secrets: Iterable[str] = ()) -> str:
    """Remove user names, passwords and query strings from URLs, and blank the `secrets`."""
    text = _QUERY.sub(r"\1", _USER_AND_PASSWORD.sub("", text))
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text


def passwords(text: str) -> list[str]:
    """The passwords in the URLs of some text, as written and as decoded.

    A login without a colon may be a token, so it counts as a password.
    """
    found = [login[:-1].split(":", 1)[-1] for login in _USER_AND_PASSWORD.findall(text)]
    return [*found, *map(unquote, found)]
