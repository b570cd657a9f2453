"""The studies that ship with the package."""

import shutil
import tomllib
from pathlib import Path

from hpc_cep.errors import InputError, suggestion
from hpc_cep.files import shipped


def folders() -> dict[str, Path]:
    """Return each example's folder."""
    studies = sorted(shipped("configs").glob("*/study.toml"))
    return {study.parent.name: study.parent for study in studies}


def descriptions() -> dict[str, str]:
    return {
        name: tomllib.loads((folder / "study.toml").read_text(encoding="utf-8"))["description"]
        for name, folder in folders().items()
    }


def write(name: str, target: Path) -> None:
    """Copy the example study `name` into the folder `target`, overwriting nothing."""
    known = folders()
    if name not in known:
        raise InputError(f"there is no example '{name}'{suggestion(name, known)}")
    files = sorted(known[name].iterdir())
    if taken := [target / file.name for file in files if (target / file.name).exists()]:
        raise InputError(f"{taken[0]}: it already exists; choose another folder")
    try:
        target.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, target / file.name)
    except OSError as error:
        raise InputError(f"{target}: it cannot be written: {error.strerror}") from None
