"""Linear laws for direct paths: fitting them to a teacher, making them whole, and judging where they pay."""
