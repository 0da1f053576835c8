"""Private: the candidates for maps and tables, and how they are compared and averaged."""
