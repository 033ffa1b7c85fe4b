"""Whether a check that runs once may stop for the device now."""

import torch
from torch.utils._python_dispatch import _get_current_dispatch_mode


def may_wait() -> bool:
    """Not in a capture, nor while the caller looks for waits, nor while ops are only traced."""
    if torch.cuda.is_current_stream_capturing() or torch.cuda.get_sync_debug_mode():
        return False
    mode = _get_current_dispatch_mode()
    return mode is None or not mode.is_infra_mode()
