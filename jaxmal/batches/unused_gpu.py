"""Notice an NVIDIA GPU that JAX does not use."""

import functools
import os
import shutil
import subprocess
import warnings
from pathlib import Path

import jax


def has_nvidia_gpu() -> bool:
    """Ask the driver's tool, or with no driver look for NVIDIA's display class on the PCI bus."""
    if tool := shutil.which("nvidia-smi"):
        try:
            if subprocess.run([tool, "-L"], capture_output=True, timeout=10).returncode == 0:
                return True
        except (OSError, subprocess.TimeoutExpired):
            pass
    try:
        return any(
            (device / "vendor").read_text().startswith("0x10de")
            and (device / "class").read_text().startswith("0x03")
            for device in Path("/sys/bus/pci/devices").glob("*")
        )
    except OSError:
        return False


def _chose_the_cpu() -> bool:
    platforms = jax.config.values["jax_platforms"] or jax.config.values["jax_platform_name"] or ""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    return platforms.startswith("cpu") or is_hidden


@functools.cache
def warn_of_unused_gpu() -> None:
    """Warn, once in a process, if there is a GPU and JAX runs on the CPU without being told to."""
    if jax.default_backend() == "cpu" and not _chose_the_cpu() and has_nvidia_gpu():
        warnings.warn(
            "An NVIDIA GPU is present, but JAX cannot see it, so the CPU will be used. Run "
            f'pip install "jax[cuda12]=={jax.__version__}", check that nvidia-smi works, and '
            "restart Python. To choose the CPU, set JAX_PLATFORMS=cpu.",
            stacklevel=2,
        )
