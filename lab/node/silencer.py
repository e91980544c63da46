"""A process that silences a radio whose own process could not. It loads no more than that takes."""

import os
import sys

from pydantic import TypeAdapter

from ...sdr import RadioSettings, TransmitPermit
from ...sdr.drivers.opening import silence_radio

TO_SILENCE = TypeAdapter(tuple[RadioSettings, TransmitPermit])


def main() -> None:
    """Its output is the cause of a failure."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        silence_radio(*TO_SILENCE.validate_json(sys.stdin.buffer.read()))
    except Exception as error:
        os.write(output, (str(error) or repr(error)).encode())
        os._exit(1)
    os._exit(0)


if __name__ == "__main__":
    main()
