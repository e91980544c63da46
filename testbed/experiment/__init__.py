"""Drives any world, and hands its events to separate listeners."""
