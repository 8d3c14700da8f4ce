"""Reading tables and model files, and writing files safely."""
