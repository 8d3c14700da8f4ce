"""The declarations of a partial differential equation, turned into those of an ordinary `System`."""
