"""What a study comes to: feasibility, ranking, and the stored files."""
