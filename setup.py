"""Finds the packages and builds the kernel. All else is in pyproject.toml."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages("src"), "pypesto_global.petab_problems"],
    cffi_modules=["src/pypesto_global/kernel/build.py:builder"],
)
