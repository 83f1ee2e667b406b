"""Private. Figures and HTML pages."""
