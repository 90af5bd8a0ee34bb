"""How to train."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

from convo.errors import RunError, UsageError

Method = Literal["sft", "dpo"]

_COUNTS = ("lora_rank", "batch_size", "accumulation", "max_steps", "max_length", "checkpoint_steps")
_OPTIONAL = ("learning_rate", "max_steps", "max_length", "checkpoint_steps")
_LEARNING_RATES = {("sft", False): 2e-4, ("sft", True): 2e-5, ("dpo", False): 2e-5, ("dpo", True): 1e-6}
_OF_THE_MACHINE = ("device", "bf16", "gradient_checkpointing", "checkpoint_steps", "progress")


class ExampleTooLong(UsageError):
    """An example does not fit. None is ever cut short."""


class NotEnoughMemory(RunError):
    """The model or a batch does not fit the device."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to Convo."""

    full: bool = False
    """Train every weight, not a LoRA adapter."""
    lora_rank: int = 16
    four_bit: bool = False
    """Keep the base in 4 bits under the adapter. Needs CUDA and bitsandbytes."""
    epochs: float = 1.0
    max_steps: int | None = None
    """Train for this many steps, in place of `epochs`."""
    learning_rate: float | None = None
    batch_size: int = 4
    """Sequences at a time, on each device."""
    accumulation: int = 1
    """Batches to a step."""
    beta: float = 0.1
    """How closely DPO keeps to the base."""
    max_length: int | None = None
    """In tokens; else the model's context."""
    skip_long: bool = False
    """Leave out longer examples, and say how many, in place of refusing them."""
    held_out: float = 0.1
    """The share of sessions to measure the loss on."""
    seed: int = 0
    device: str = "auto"
    bf16: bool | None = None
    gradient_checkpointing: bool | None = None
    checkpoint_steps: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        for name in (*_COUNTS, "epochs", "learning_rate", "beta"):
            value, whole = getattr(self, name), name in _COUNTS
            valid = isinstance(value, int if whole else int | float) and 0 < value < math.inf
            if not valid and not (value is None and name in _OPTIONAL):
                raise UsageError(f"{name} must be a {'whole ' * whole}number above zero, not {value!r}.")
        check_held_out(self.held_out)
        if not isinstance(self.seed, int) or not 0 <= self.seed < 2**32:
            raise UsageError(f"seed must be a whole number from 0 to 2**32 - 1, not {self.seed!r}.")
        if self.full and self.four_bit:
            raise UsageError("4-bit weights cannot be trained themselves. Leave out `full` or `four_bit`.")


def check_held_out(share: object) -> None:
    if not isinstance(share, int | float) or not 0 <= share < 1:
        raise UsageError(f"held_out is a share of the sessions, from 0 to below 1, not {share!r}.")


def or_default(settings: Settings | None) -> Settings:
    if not isinstance(settings := settings or Settings(), Settings):
        raise UsageError(f"settings= takes Settings(...), not a {type(settings).__name__}.")
    return settings


def learning_rate(settings: Settings, method: Method) -> float:
    return settings.learning_rate or _LEARNING_RATES[method, settings.full]


def identity(settings: Settings) -> dict[str, Any]:
    """What a resumed run must share with the one that it continues."""
    return {key: value for key, value in asdict(settings).items() if key not in _OF_THE_MACHINE}
