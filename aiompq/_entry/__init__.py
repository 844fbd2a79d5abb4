"""The ways into the library. Only this layer knows how the ranks were started."""
