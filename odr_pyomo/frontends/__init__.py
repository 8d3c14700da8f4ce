"""What users touch: the calls, the result, files and the command line."""
