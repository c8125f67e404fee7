"""Figures and the HTML report. matplotlib is imported only when one is made."""
