"""Brings what earlier releases have stored to today's formats, when it is opened."""
