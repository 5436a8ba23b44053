"""Array kernels. Nothing here knows of pandas, names or printing."""
