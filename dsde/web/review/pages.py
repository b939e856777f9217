"""The application's pages, in the order of their tabs.

A page NAME is the module NAME.py with a `router`, served under /api; static/NAME.js, whose default export
draws it; and static/NAME.css, if it has styles of its own.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Page:
    name: str
    title: str
    key: str  # G and then this key goes to the page


PAGES = (
    Page("queue", "Queue", "q"),
    Page("player", "Player", "p"),
    Page("search", "Search", "f"),
    Page("cameras", "Cameras", "c"),
    Page("rules", "Rules", "r"),
    Page("teach", "Teach", "t"),
    Page("compare", "Compare", "o"),
    Page("summary", "Summary", "s"),
)
