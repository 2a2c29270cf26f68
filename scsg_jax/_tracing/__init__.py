"""What a user's function computes, read from its trace and never from the Python object."""
