"""The part of Sparkplug B's protobuf schema that an edge node with scalar metrics needs.

It is declared here rather than generated, so that it needs no compiler and suits any version of protobuf. Text is
declared as bytes, which is the same on the wire, so that invalid UTF-8 is ours to refuse.
"""

from enum import IntEnum
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory


class DataType(IntEnum):
    INT8 = 1
    INT16 = 2
    INT32 = 3
    INT64 = 4
    UINT8 = 5
    UINT16 = 6
    UINT32 = 7
    FLOAT = 9
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12


_VALUES = [
    ("int_value", "uint32"),
    ("long_value", "uint64"),
    ("float_value", "float"),
    ("double_value", "double"),
    ("boolean_value", "bool"),
    ("string_value", "bytes"),
]
_MESSAGES = {
    "PropertyValue": {1: ("type", "uint32"), **dict(enumerate(_VALUES, 3))},
    "PropertySet": {1: ("keys", "bytes[]"), 2: ("values", "PropertyValue[]")},
    "Metric": {
        1: ("name", "bytes"),
        2: ("alias", "uint64"),
        3: ("timestamp", "uint64"),
        4: ("datatype", "uint32"),
        5: ("is_historical", "bool"),
        7: ("is_null", "bool"),
        9: ("properties", "PropertySet"),
        **dict(enumerate(_VALUES, 10)),
    },
    "Payload": {1: ("timestamp", "uint64"), 2: ("metrics", "Metric[]"), 3: ("seq", "uint64")},
}


def _payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", package="spb", syntax="proto2")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for number, (name, declared) in fields.items():
            kind = declared.removesuffix("[]")
            field = message.field.add(name=name, number=number)
            field.label = field.LABEL_OPTIONAL if kind == declared else field.LABEL_REPEATED
            if kind in _MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".spb.{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
            if (name, declared) in _VALUES:
                field.oneof_index = 0
        if _VALUES[0] in fields.values():
            message.oneof_decl.add(name="value")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("spb.Payload"))


Payload = _payload_class()
