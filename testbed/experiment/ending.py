"""How a run ended, in the same words for the terminal, the live page and the report."""

from dataclasses import dataclass
from typing import Self

from ..results.details import RunInfo


@dataclass(frozen=True)
class Ending:
    done: int
    planned: int
    cause: str | None
    """As run.json has it. None if nothing went wrong, or the run had no time to say."""

    @classmethod
    def of(cls, info: RunInfo, done: int) -> Self:
        return cls(done, info.get("epochs", done), info.get("cause"))

    @property
    def finished(self) -> bool:
        return self.cause is None and self.done >= self.planned

    def sentence(self, with_cause: bool = True) -> str:
        """
        >>> Ending(3, 20, "KeyboardInterrupt").sentence()
        'The run was stopped by Ctrl-C in epoch 3, with 3 of 20 epochs done.'
        """
        done = f"{self.done:,} of {self.planned:,} epochs done"
        if self.finished:
            return f"The run finished, with {done}."
        when = f"in epoch {self.done:,}, with {done}" if self.done < self.planned else f"at its end, with {done}"
        if self.cause is None:
            return f"The run was cut short {when}."
        if self.cause == KeyboardInterrupt.__name__:
            return f"The run was stopped by Ctrl-C {when}."
        return f"The run failed {when}" + (f": {self.cause.rstrip('.')}." if with_cause else ".")
