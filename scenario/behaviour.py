"""The scenario's [behaviour.ST0] sections: how a secondary departs from what it reports and signs."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

MAX_BIAS_DB = 60


class BehaviourSection(BaseModel):
    """One ST's conduct. The defaults are honest."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    relays: float = Field(default=1.0, ge=0, le=1, description="The share of frames that it really relays.")
    report_bias_db: float = Field(
        default=0.0, ge=-MAX_BIAS_DB, le=MAX_BIAS_DB, description="Added to the first hops that it reports."
    )
    pays: bool | Annotated[float, Field(ge=0, le=1)] = Field(
        default=True, description="Whether it pays, or the share of each price that it pays."
    )
    kind: str | None = Field(default=None, description="A class that decides these each epoch, as file.py:Class.")
    options: dict[str, bool | int | float | str] | None = Field(default=None, description="What that class is given.")

    @field_validator("pays", mode="before")
    @classmethod
    def _check_pays(cls, value: Any) -> Any:
        if not (isinstance(value, int | float) and 0 <= value <= 1):
            raise ValueError(f"give true, false or a share from 0 to 1, not {value!r:.60}")
        return value

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.kind is not None and ":" not in self.kind:
            raise ValueError("kind names a subclass of Behaviour, as file.py:Class or module:Class")
        if self.kind is None and self.options is not None:
            raise ValueError("options go with kind")
        return self


def by_node(sections: Any) -> Any:
    """Names in any letter case. A later spelling changes only the keys that it gives."""
    if not isinstance(sections, dict):
        return sections
    merged: dict[str, Any] = {}
    for name, keys in sections.items():
        earlier = merged.get(name := str(name).upper())
        merged[name] = earlier | keys if isinstance(earlier, dict) and isinstance(keys, dict) else keys
    return merged


def check_nodes(sections: dict[str, BehaviourSection], secondaries: int) -> None:
    for name in sections.keys() - {f"ST{n}" for n in range(secondaries)}:
        known = f"name one from ST0 to ST{secondaries - 1}" if secondaries else "this network has none"
        raise ValueError(f"behaviour.{name}: only a secondary's transmitter relays and pays; {known}")
