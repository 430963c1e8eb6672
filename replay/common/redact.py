"""Keeping the credentials of a URI out of everything that we print or store."""

import re
from urllib.parse import quote, unquote

_USER = re.compile(r"(?<=://)(\S+)@")
_QUERY = re.compile(
    r"(?i)([?&;][\w.-]*(?:pass|pwd|token|secret|key|sig|cred|auth)[\w.-]*=)([^&;\s]+)"
)


def redact(text: str, uri: str = "") -> str:
    """`text` without the credentials of any URI in it, and without the secrets of `uri`."""
    secrets = [value for _, value in _QUERY.findall(uri)]
    if user := re.search(r"(?<=://)(.+)@", uri):
        text = text.replace(user[0], "")
        secrets.append(user[1].partition(":")[2] or user[1])
    text = _QUERY.sub(r"\1***", _USER.sub("", text))
    for secret in secrets:
        for spelling in {secret, unquote(secret), quote(secret)}:
            text = re.sub(rf"(?<!\w){re.escape(spelling)}(?!\w)", "***", text)
    return text
