"""Where the rows of a problem come from, and the passes over them. Nothing here is public."""
