"""Coverage-guided fuzzing of the SSE splitter and the unsealer. Arguments go to libFuzzer."""

import sys

import atheris

with atheris.instrument_imports(include=["proxy"]):
    from proxy.identity.seals import BrokenSeal, Sealer
    from proxy.relay.events import Event
    from tests.support.events import split

SEALER = Sealer(["a" * 32, "b" * 32])
SEALED = SEALER.seal("session", ["video", "acme", "raw-id"], secret=1)


def try_one(data: bytes) -> None:
    source = atheris.FuzzedDataProvider(data)
    size, limit = source.ConsumeIntInRange(1, 16), source.ConsumeIntInRange(1, 255)
    start, removed = source.ConsumeIntInRange(0, len(SEALED)), source.ConsumeIntInRange(0, 99)
    rest = source.ConsumeBytes(source.remaining_bytes())

    whole = split([rest], limit)
    assert whole == split([rest[at : at + size] for at in range(0, len(rest), size)], limit)
    for event in whole[0]:
        assert event == Event() or split([event.encode()], 10**6) == ([event], False)

    text = SEALED[:start] + rest.decode("latin-1") + SEALED[start + removed :]
    try:
        SEALER.unseal("session", text)
    except BrokenSeal:
        assert text != SEALED
    else:
        assert text == SEALED


if __name__ == "__main__":
    atheris.Setup(sys.argv, try_one)
    atheris.Fuzz()
