"""The plain data of fields: states with an index in space."""
