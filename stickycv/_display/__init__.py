"""Tables and figures of plain numbers. Nothing here knows what a result is."""
