"""Keep passwords out of messages."""

import re


def redacted(text: str) -> str:
    """Hide the credentials and the query of every URL in a text."""
    text = re.sub(r"://.*@", "://***@", text)
    return re.sub(r"(://[^?\s]*)\?\S*", r"\1?***", text)
