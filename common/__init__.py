"""Plumbing that every folder may use: errors, the compiler's cache, files, logging, and users' code."""

from .caches import provide_caches

provide_caches()
