"""Running a study in chunks, on threads or on a cluster, and adding the chunks up."""
