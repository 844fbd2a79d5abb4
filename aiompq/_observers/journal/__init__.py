"""A log of one queue, from which it can be resumed. docs/recovery.md defines the format."""
