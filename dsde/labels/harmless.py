"""The labels that mean that nothing unsafe happened."""

import re
import unicodedata

SAFE, UNSAFE = "safe", "unsafe"

HARMLESS = {
    *(SAFE, "normal", "usual", "ordinary", "ok", "okay", "fine", "harmless", "walking"),
    *("vacant", "empty", "none", "nothing", "nobody", "background", "false alarm", "false positive"),
}


def is_harmless(label: str) -> bool:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", label).casefold()).strip() in HARMLESS
