"""Builds the kernel. All else is in pyproject.toml."""

from setuptools import setup

setup(cffi_modules=["src/pypesto_global/kernel/build.py:builder"])
