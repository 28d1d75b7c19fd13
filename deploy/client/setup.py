"""The project's own package under its own name, with fewer dependencies. A complete one can replace it."""

import re
import tomllib
from pathlib import Path

from setuptools import setup

CLIENT = {"cryptography", "grpcio", "numpy", "protobuf", "rich", "tenseal", "typer", "zstandard"}

whole = tomllib.loads(Path("../../pyproject.toml").read_text("utf-8"))
project, layout = whole["project"], whole["tool"]["setuptools"]

setup(
    name=project["name"],
    version=project["version"],
    description=project["description"],
    python_requires=project["requires-python"],
    install_requires=[line for line in project["dependencies"] if re.split(r"[^\w-]", line)[0] in CLIENT],
    entry_points={"console_scripts": [f"{name} = {target}" for name, target in project["scripts"].items()]},
    packages=layout["packages"],
    package_dir={package: f"../../{folder}" for package, folder in layout["package-dir"].items()},
    package_data={"": layout["package-data"]["*"]},
)
