"""Records to msgpack and back. The record's type annotations are the only grammar that is accepted."""

import math
import types
import typing
from collections.abc import Callable
from operator import call
from typing import Any, NoReturn, TypeVar

import msgpack
import numpy as np

from daeron_node.limits import MAX_COLUMNS, MAX_FEATURES, MAX_LEVELS, MAX_MESSAGE_BYTES, MAX_TEXT_LENGTH
from daeron_node.protocol.declaration import Setting
from daeron_node.protocol.messages import KINDS, PROTOCOL_VERSION, Envelope
from daeron_node.protocol.state import Identity, View, is_valid_name

T = TypeVar("T")
Reader = Callable[[Any], Any]

_LARGEST_INTEGER = 2**62
# Far above any honest value, and low enough that the sum of a whole table stays finite.
_LARGEST_NUMBER = 1e300
_KIND_NUMBERS = {kind: number for number, kind in enumerate(KINDS)}
# Each list or string costs tens of times its encoded size once unpacked, so their number is bounded.
_MAX_ITEMS = 8 * MAX_COLUMNS
_SMALL = 2**19
_LONG = 2**12  # an array this long that is mostly zeros goes as its other values and a bitmap
_LONGEST_THINNED = MAX_FEATURES + 2  # since the zeros cost the sender nothing
_LIST_BYTES = {*range(0x90, 0xA0), 0xDC, 0xDD}
_MAP_BYTES = {*range(0x80, 0x90), 0xDE, 0xDF}


class BadMessage(Exception):
    """The bytes are not what the protocol allows. The peer's fault, never ours."""


class OtherVersion(BadMessage):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version}, where this daeron speaks version {PROTOCOL_VERSION}")
        self.version = version


def _flatten(value: object) -> object:
    if isinstance(value, np.ndarray):
        little_endian = value.astype("<f8" if value.dtype.kind == "f" else "<i8", copy=False)
        if value.size < _LONG:
            return (little_endian.tobytes(), *value.shape)
        flat = little_endian.ravel()
        if len(flat) <= _LONGEST_THINNED and 2 * np.count_nonzero(used := flat != 0) < len(flat):
            return (flat.compress(used).tobytes(), *value.shape, np.packbits(used).tobytes())
        return (flat.data.cast("B"), *value.shape)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"can't encode {type(value).__name__}")


def pack(record: object) -> bytes:
    packed: bytes = msgpack.packb(record, default=_flatten, buf_size=4096)
    return packed


def unpack(kind: type[T], data: bytes) -> T:
    record: T = _reader(kind)(_parse(data))
    return record


def encode(envelope: Envelope) -> bytes:
    return pack((PROTOCOL_VERSION, _KIND_NUMBERS[type(envelope.body)], *envelope))


def decode(data: bytes) -> Envelope:
    raw = _parse(data)
    if type(raw) is not tuple or not raw:
        raise BadMessage("not a daeron message")
    if _read_integer(raw[0]) != PROTOCOL_VERSION:
        raise OtherVersion(raw[0])
    if len(raw) != 5 or _read_integer(raw[1]) >= len(KINDS):
        raise BadMessage("unknown kind of message")
    return Envelope(_read_text(raw[2]), _reader(Identity)(raw[3]), _reader(KINDS[raw[1]])(raw[4]))


def _parse(data: bytes) -> Any:
    if len(data) > MAX_MESSAGE_BYTES:
        raise BadMessage(f"larger than {MAX_MESSAGE_BYTES} bytes")
    try:
        if len(data) > _SMALL:
            _count_items(data)
        return msgpack.unpackb(
            data,
            use_list=False,
            max_str_len=4 * MAX_TEXT_LENGTH,
            max_array_len=min(len(data), max(MAX_COLUMNS, MAX_LEVELS) + 1),
            max_map_len=0,
            max_ext_len=0,
            object_hook=_refuse,
            ext_hook=_refuse,
        )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise BadMessage(f"not msgpack: {error}") from None


def _refuse(*_: object) -> NoReturn:
    raise BadMessage("maps and extension types are not part of the protocol")


def _count_items(data: bytes) -> None:
    """Walks a large message without building it, and refuses one that would unpack to too many objects."""
    walker = msgpack.Unpacker(max_buffer_size=len(data))
    walker.feed(data)
    ahead, total = 1, 1
    while ahead:
        if walker.tell() >= len(data):
            raise BadMessage("cut short")
        ahead, first_byte = ahead - 1, data[walker.tell()]
        if first_byte in _MAP_BYTES:
            _refuse()
        if first_byte not in _LIST_BYTES:
            walker.skip()
            continue
        items = walker.read_array_header()
        ahead, total = ahead + items, total + items
        if total > _MAX_ITEMS:
            raise BadMessage("too many items")


def _read_integer(value: Any) -> int:
    if type(value) is not int or not 0 <= value < _LARGEST_INTEGER:
        raise BadMessage("expected a count")
    return value


def _read_float(value: Any) -> float:
    if type(value) not in (float, int) or not abs(value) < _LARGEST_NUMBER:
        raise BadMessage("expected a finite number")
    return float(value)


def _read_text(value: Any) -> str:
    if type(value) is not str:
        raise BadMessage("expected text")
    return value


def _read_bytes(value: Any) -> bytes:
    if type(value) is not bytes:
        raise BadMessage("expected bytes")
    return value


def _read_bool(value: Any) -> bool:
    if type(value) is not bool:
        raise BadMessage("expected true or false")
    return value


def _array_reader(dtype: str, axes: int) -> Reader:
    element = np.dtype(dtype)
    # A number whose last byte is one of these is in range. NumPy would take far longer over a short array.
    modest = bytes(byte for byte in range(256) if byte & 0x7F < 0x70) if element.kind == "f" else b"\0"

    def read(value: Any) -> Any:
        if type(value) is not tuple or len(value) not in (axes + 1, axes + 2) or type(value[0]) is not bytes:
            raise BadMessage("expected an array")
        data, shape = value[0], value[1 : axes + 1]
        for size in shape:
            if type(size) is not int or not 0 <= size <= MAX_MESSAGE_BYTES:
                raise BadMessage("an array's shape is not a list of sizes")
        if len(value) == axes + 2:
            values = read((data, *[1] * (axes - 1), len(data) // 8))
            return _with_zeros(values.ravel(), math.prod(shape), value[-1]).reshape(shape)
        if math.prod(shape) * 8 != len(data):
            raise BadMessage("an array's size differs from its shape")
        array: Any = np.ndarray(shape, element, data)
        if array.size < _LONG and not data[7::8].translate(None, modest):
            return array
        # NaN fails any comparison, and a negative integer is huge when seen as unsigned.
        if element.kind == "f" and not -_LARGEST_NUMBER < array.min() <= array.max() < _LARGEST_NUMBER:
            raise BadMessage("an array is not finite")
        if element.kind == "i" and array.view("<u8").max() >= _LARGEST_INTEGER:
            raise BadMessage("a counter is out of range")
        return array

    return read


def _with_zeros(values: Any, length: int, bitmap: Any) -> Any:
    if type(bitmap) is not bytes or length > min(8 * len(bitmap), _LONGEST_THINNED):
        raise BadMessage("expected an array's bitmap")
    used = np.unpackbits(np.frombuffer(bitmap, np.uint8)[: length // 8 + 1], count=length)
    places = used.view(np.bool_).nonzero()[0]
    if len(places) != len(values):
        raise BadMessage("an array's values differ from its bitmap")
    vector = np.zeros(length, values.dtype)
    vector[places] = values
    return vector


def _tuple_reader(items: tuple[Any, ...]) -> Reader:
    repeated = items[-1] is Ellipsis
    readers = [_reader(item) for item in items if item is not Ellipsis]

    def read(value: Any) -> Any:
        if type(value) is not tuple or not (repeated or len(value) == len(readers)):
            raise BadMessage("expected a list")
        if repeated:
            return tuple(map(readers[0], value))
        return tuple(map(call, readers, value))

    return read


def _record_reader(kind: Any) -> Reader:
    readers = [_reader(hint) for hint in typing.get_type_hints(kind, include_extras=True).values()]
    required = len(readers) - len(kind._field_defaults)

    def read(value: Any) -> Any:
        if type(value) is not tuple or not required <= len(value) <= len(readers):
            raise BadMessage(f"expected a {kind.__name__}")
        record = kind(*map(call, readers, value))
        if kind is Identity and not is_valid_name(record.name):
            raise BadMessage("a node's name is not allowed")
        return record

    return read


def _remembering(reader: Reader) -> Reader:
    """Each neighbour sends the same view, and comparing a crowd's costs far less than checking it."""
    last: tuple[Any, Any] | None = None

    def read(value: Any) -> Any:
        nonlocal last
        if (known := last) is None or known[0] != value:
            last = known = value, reader(value)
        return known[1]

    return read


_readers: dict[Any, Reader] = {
    int: _read_integer,
    float: _read_float,
    str: _read_text,
    bytes: _read_bytes,
    bool: _read_bool,
}


def prepare_readers(*others: Any) -> None:
    """For a process that forks, so that its children need not each make them."""
    for kind in (*KINDS, *others):
        _reader(kind)


def _reader(hint: Any) -> Reader:
    return _readers.get(hint) or _readers.setdefault(hint, _make_reader(hint))


def _make_reader(hint: Any) -> Reader:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Annotated:
        kind, *notes = arguments
        return _reader(kind) if isinstance(notes[0], Setting) else _array_reader(*notes)
    if origin in (types.UnionType, typing.Union):
        present = _reader(arguments[0])
        return lambda value: None if value is None else present(value)
    if origin is tuple:
        return _tuple_reader(arguments)
    return _remembering(_record_reader(hint)) if hint is View else _record_reader(hint)
