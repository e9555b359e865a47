"""The figures of a report. Only these modules load Matplotlib."""
