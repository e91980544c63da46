"""Who may send when. ``schedule`` has what roles ask, and each other file is one answer."""
