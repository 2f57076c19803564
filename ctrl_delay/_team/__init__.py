"""The public classes of the team half, which wrap the records of the steps before."""
