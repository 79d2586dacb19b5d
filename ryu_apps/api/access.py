"""Who may use the API.

With a token, whoever has it. Without one the API is on loopback, where the danger is a web page
in the operator's browser: it gives itself away by its Origin, or after DNS rebinding by its Host.
"""

import hmac
from pathlib import Path
from urllib.parse import urlsplit
from wsgiref.types import WSGIEnvironment

from ryu_apps.api.http import HttpError
from ryu_apps.settings import is_loopback
from topologies.documents import read_text

MIN_TOKEN_LENGTH = 8


def read_token(path: Path) -> str:
    token = read_text(path).strip()
    if len(token) < MIN_TOKEN_LENGTH or not all("!" <= character <= "~" for character in token):
        raise ValueError(
            f"{path}: a token is one word of at least {MIN_TOKEN_LENGTH} ASCII characters; "
            "make one with `openssl rand -hex 32`"
        )
    return token


def check_access(environ: WSGIEnvironment, token: str | None) -> None:
    if token:
        scheme, _, given = environ.get("HTTP_AUTHORIZATION", "").partition(" ")
        matches = hmac.compare_digest(given.strip().encode(), token.encode())
        if scheme.lower() != "bearer" or not matches:
            reason = "this API needs its token, as `Authorization: Bearer TOKEN` or in DCR_TOKEN"
            raise HttpError(401, "unauthorized", reason, WWW_Authenticate="Bearer")
        return
    host, origin = environ.get("HTTP_HOST", "localhost"), environ.get("HTTP_ORIGIN")
    try:
        local = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        local = False
    if not local:
        raise HttpError(403, "forbidden", "without a token, this API answers only as localhost")
    if origin is not None and origin != f"{environ['wsgi.url_scheme']}://{host}":
        raise HttpError(403, "forbidden", "pages from another origin cannot use this API")
