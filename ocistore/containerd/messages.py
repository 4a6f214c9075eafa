"""The messages of containerd's gRPC services, as far as we use them. protobuf makes their classes from this table."""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

SNAPSHOTS = "containerd.services.snapshots.v1.Snapshots"
CONTENT = "containerd.services.content.v1.Content"
IMAGES = "containerd.services.images.v1.Images"
LEASES = "containerd.services.leases.v1.Leases"

_Field = descriptor_pb2.FieldDescriptorProto
_SCALARS = {"string": _Field.TYPE_STRING, "bytes": _Field.TYPE_BYTES, "int": _Field.TYPE_INT64}

# A field's number is its place, from 1. `-` is one that we leave out, `*` marks a list, and `map` is of strings.
_MESSAGES = {
    "Empty": "",
    "Time": "seconds:int nanos:int",
    "Mask": "paths:*string",
    "Mount": "type:string source:string - options:*string",
    "Info": "name:string parent:string kind:int created:Time updated:Time labels:map",
    "KeyRequest": "snapshotter:string key:string",
    "PrepareRequest": "snapshotter:string key:string parent:string labels:map",
    "CommitRequest": "snapshotter:string name:string key:string labels:map",
    "UpdateRequest": "snapshotter:string info:Info mask:Mask",
    "MountsReply": "mounts:*Mount",
    "InfoReply": "info:Info",
    "ListReply": "info:*Info",
    "UsageReply": "size:int inodes:int",
    "Lease": "id:string - labels:map",
    "WriteRequest": "action:int ref:string total:int expected:string offset:int data:bytes",
    "BlobInfo": "digest:string - - - labels:map",
    "BlobUpdate": "info:BlobInfo mask:Mask",
    "Descriptor": "media_type:string digest:string size:int",
    "Image": "name:string labels:map target:Descriptor",
    "ImageRequest": "image:Image",
}


def _classes() -> dict[str, Any]:
    file = descriptor_pb2.FileDescriptorProto(name="containerd.proto", syntax="proto3")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for number, field in enumerate(fields.split(), 1):
            if field != "-":
                _add_field(message, number, *field.split(":"))
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return {name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in _MESSAGES}


def _add_field(message: descriptor_pb2.DescriptorProto, number: int, name: str, kind: str) -> None:
    if kind == "map":
        entry = message.nested_type.add(name=f"{name.title()}Entry")
        entry.options.map_entry = True
        _add_field(entry, 1, "key", "string")
        _add_field(entry, 2, "value", "string")
        kind = f"*{message.name}.{entry.name}"
    label, kind = _Field.LABEL_REPEATED if kind[0] == "*" else _Field.LABEL_OPTIONAL, kind.lstrip("*")
    field = message.field.add(name=name, number=number, label=label, type=_SCALARS.get(kind, _Field.TYPE_MESSAGE))
    if kind not in _SCALARS:
        field.type_name = f".{kind}"


CLASSES = _classes()


def message(kind: str, /, **fields: object) -> Any:
    return CLASSES[kind](**fields)
