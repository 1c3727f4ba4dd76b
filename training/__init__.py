"""The recipes that make the shipped models."""
