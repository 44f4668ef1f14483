"""The presets as text, which takes neither their models nor JAX."""

import tomllib
from importlib import resources


def preset_texts() -> dict[str, str]:
    files = (resources.files("jaxmal") / "models" / "presets").iterdir()
    return {f.name[:-5]: f.read_text("utf-8") for f in files if f.name.endswith(".toml")}


def presets() -> dict[str, str]:
    """List the ready-made scenarios that `load` knows.

    Returns:
        Each preset's description, by its name.

    Example:
        >>> import jaxmal as jm
        >>> "assembly" in jm.presets()
        True
    """
    return {k: tomllib.loads(text)["description"] for k, text in sorted(preset_texts().items())}
