"""What a labelled Parquet file keeps of its input's metadata, such as GeoParquet's coordinate system."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Any

from afcec.io.options import notify

# These list the input's columns, and would hide the new ones from the programs that go by them.
_SCHEMAS = (
    b"ARROW:schema",
    b"org.apache.spark.sql.parquet.row.metadata",
    b"parquet.avro.schema",
    b"avro.schema",
)


def shared_metadata(inputs: Sequence[Any]) -> dict[bytes, bytes]:
    """What is true of one table that has the rows of all these Arrow schemas, and more columns."""
    each = [{k: v for k, v in (own.metadata or {}).items() if k not in _SCHEMAS} for own in inputs]
    if len(each) < 2:
        return each[0] if each else {}
    for metadata in each:
        metadata.pop(b"pandas", None)  # It describes one file's index.
        if b"geo" in metadata:
            metadata[b"geo"] = _without_extent(metadata[b"geo"])
    shared = {key: value for key, value in each[0].items() if all(own.get(key) == value for own in each)}
    if differing := set().union(*each) - shared.keys():
        listing = ", ".join(repr(key.decode(errors="replace")) for key in sorted(differing))
        notify(f"The input's files differ in the metadata {listing}, so that is left out.")
    return shared


def with_metadata(schema: Any, metadata: dict[bytes, bytes], old_fields: Iterable[Any]) -> Any:
    """A schema that starts with the `old_fields`, with their metadata and the table's."""
    for position, old in enumerate(old_fields):
        if old.metadata:
            schema = schema.set(position, schema.field(position).with_metadata(old.metadata))
        if old.name != schema.names[position]:  # pandas would give its type to the column that took its name.
            metadata = {key: value for key, value in metadata.items() if key != b"pandas"}
    return schema.with_metadata(metadata)


def _without_extent(geo: bytes) -> bytes:
    """GeoParquet's metadata, less what is true only of one file's rows."""
    description = json.loads(geo)
    for column in description["columns"].values():
        column.pop("bbox", None)
        column["geometry_types"] = []
    return json.dumps(description, sort_keys=True).encode()
