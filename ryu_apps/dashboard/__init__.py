"""The dashboard's files. They hold no data, so they are served without the API's token."""

CONTENT_SECURITY_POLICY = "default-src 'self'; frame-ancestors 'none'"


def asset(path: str) -> tuple[bytes, str] | None:
    """The content and media type of the file at this URL path, if there is one."""
    return None
