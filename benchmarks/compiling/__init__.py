"""The wait for the compiler: when a kernel pays, and whether it is used again."""
