"""Which devices the work goes to."""

import jax


def chosen_device() -> jax.Device | str | None:
    """What `jax.default_device` has set in this thread: a device, a platform's name or None."""
    return jax.default_device.value


def usable_devices() -> list[jax.Device]:
    """The chosen device, or else every local one of the default kind."""
    chosen = chosen_device()
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen)


def platform() -> str:
    """One of "cpu", "gpu" and "tpu". Every choice of a block size or a branch goes through this."""
    chosen = chosen_device()
    if isinstance(chosen, jax.Device):
        return chosen.platform
    return chosen or jax.default_backend()


def on_cpu() -> bool:
    """Whether to keep work within a cache, rather than to fill a device with it."""
    return platform() == "cpu"
