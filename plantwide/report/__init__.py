"""What people look at: plots, descriptions, and the figures of the publications."""
