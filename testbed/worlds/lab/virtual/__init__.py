"""Labs of virtual radios."""
