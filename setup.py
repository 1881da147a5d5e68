"""Shim for tools that still call setup.py; pyproject.toml holds the configuration."""

from setuptools import setup

setup()
