"""The handlers of the tasks that jobs send, and the deadlocks that handlers can cause."""
