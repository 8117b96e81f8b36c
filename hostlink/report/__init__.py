"""Result folders and their reports: statistics, figures and the HTML page."""
