"""What is made of a project for others to read: images, tables, scores and the report."""
