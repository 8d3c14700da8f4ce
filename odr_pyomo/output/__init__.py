"""What leaves the program: the report, the algebra, exports and saved results."""
