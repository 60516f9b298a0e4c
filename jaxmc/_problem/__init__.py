"""What is asked, what an engine answers, and the statistics that every engine uses."""
