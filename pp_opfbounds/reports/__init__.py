"""A result as a document for someone without Python."""
