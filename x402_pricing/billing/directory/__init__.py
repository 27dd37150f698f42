"""The list of buyers, kept in order as they change, so that a page of it reads no other buyer."""
