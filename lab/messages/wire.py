"""Turns messages into JSON and back."""

import json
from typing import Any, Generic, NewType, TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError

_Message = TypeVar("_Message")
_CONFIG = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, which a user's code may hand us."""
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent")


class Wire(Generic[_Message]):
    """For one union of messages. Both directions raise ValueError."""

    def __init__(self, messages: Any) -> None:
        # A dataclass takes the settings of a type around it, but none directly.
        self._adapter: TypeAdapter[_Message] = TypeAdapter(NewType("Message", messages), config=_CONFIG)  # pyright: ignore

    def encode(self, message: _Message) -> bytes:
        # The standard library's JSON also carries the names of files that are no UTF-8.
        plain = self._adapter.dump_python(message, mode="json", warnings=False, fallback=_plain)
        return json.dumps(plain, separators=(",", ":")).encode()

    def decode(self, text: bytes) -> _Message:
        try:
            return self._adapter.validate_python(json.loads(text))
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, first['loc'])) or 'message'}: {first['msg']}") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"Invalid JSON: {error}") from None
