"""The parts of ``read_data``: one module for each kind of file, and for each step that they share."""
