"""Which devices the work goes to."""

import jax


def chosen_device() -> jax.Device | str | None:
    """What `jax.default_device` has set in this thread."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def usable_devices() -> list[jax.Device]:
    """The chosen device, or else every local one of the default kind."""
    chosen = chosen_device()
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def platform() -> str:
    """ "cpu", "gpu" or "tpu". Every choice of a block size or a branch goes through this."""
    chosen = chosen_device()
    return chosen.platform if isinstance(chosen, jax.Device) else chosen or jax.default_backend()


def on_cpu() -> bool:
    """Whether to keep work within a cache, rather than to fill a device with it."""
    return platform() == "cpu"
