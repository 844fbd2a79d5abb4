"""The boss: an event loop that feeds the scheduler and hands its work to the workers."""
