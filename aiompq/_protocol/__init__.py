"""What travels between ranks: the messages, and how they and users' values become bytes."""
