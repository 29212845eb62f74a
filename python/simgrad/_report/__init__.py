"""Self-contained HTML reports: one page template, and figures as inline SVG."""
