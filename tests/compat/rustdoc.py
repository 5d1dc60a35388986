"""Reads rustdoc's JSON, and spells its types as a program outside the crate would."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = Any

STANDARD_CRATES = {"core", "alloc", "std"}
# rustdoc says where an item is defined. Programs find it at its crate's root, or else here.
EXPORTED_FROM = {"serde_core": "serde", "clap_builder": "clap", "axum_core": "axum::response"}


class Workspace:
    """The public items of `axep`, also those that it re-exports from the crates beside it."""

    def __init__(self, folder: Path) -> None:
        self.crates = {file.stem: Crate(file, self) for file in sorted(folder.glob("axep*.json"))}
        root = self.crates["axep"]
        self.items = sorted(self._exports(root, root.root, "axep"), key=lambda export: export[0])
        self.public_paths = {crate.origin(item["id"]): path for path, crate, item in self.items}

    def _exports(
        self, crate: "Crate", module: Json, prefix: str
    ) -> Iterator[tuple[str, "Crate", Json]]:
        for entry in crate.items(module["inner"]["module"]["items"]):
            owner, item, name = crate, entry, entry["name"]
            if use := entry["inner"].get("use"):
                if use["is_glob"]:
                    raise NotImplementedError(f"pub use {use['source']}::*")
                origin = crate.origin(use["id"])
                owner = self.crates[origin[0]]
                item = owner.find(origin)
                name = use["name"]
            yield f"{prefix}::{name}", owner, item
            if "module" in item["inner"]:
                yield from self._exports(owner, item, f"{prefix}::{name}")


class Crate:
    """One crate's JSON. Its ids mean nothing in another's."""

    def __init__(self, file: Path, workspace: Workspace) -> None:
        document = json.loads(file.read_text())
        self._index = document["index"]
        self._paths = document["paths"]
        self._workspace = workspace
        self.root = self._index[str(document["root"])]

    def items(self, ids: list[int]) -> list[Json]:
        return [self._index[str(item_id)] for item_id in ids]

    def origin(self, item_id: int) -> tuple[str, ...]:
        """The path at which an item is defined, which may lead through private modules."""
        return tuple(self._paths[str(item_id)]["path"])

    def find(self, origin: tuple[str, ...]) -> Json:
        (item,) = (
            self._index[item_id]
            for item_id, summary in self._paths.items()
            if tuple(summary["path"]) == origin and item_id in self._index
        )
        return item

    def path(self, path: Json) -> str:
        origin = self.origin(path["id"])
        crate, name = origin[0], origin[-1]
        if origin in self._workspace.public_paths:
            public = self._workspace.public_paths[origin]
        elif crate in STANDARD_CRATES:
            public = f"std::{origin[1]}::{name}"
        else:
            public = f"{EXPORTED_FROM.get(crate, crate)}::{name}"
        return public + self._arguments(path["args"])

    def _arguments(self, arguments: Json) -> str:
        if arguments is None:
            return ""
        if call := arguments.get("parenthesized"):
            output = f" -> {self.type(call['output'])}" if call["output"] else ""
            return f"({', '.join(map(self.type, call['inputs']))}){output}"
        angled = arguments["angle_bracketed"]
        parts = [arg.get("lifetime") or self.type(arg["type"]) for arg in angled["args"]]
        for constraint in angled["constraints"]:
            parts.append(
                f"{constraint['name']} = {self.type(constraint['binding']['equality']['type'])}"
            )
        return f"<{', '.join(parts)}>" if parts else ""

    def bounds(self, bounds: list[Json]) -> str:
        return " + ".join(
            bound.get("outlives") or self.path(bound["trait_bound"]["trait"])
            for bound in bounds
            if "use" not in bound
        )

    def type(self, value: Json) -> str:
        ((kind, inner),) = value.items()
        match kind:
            case "primitive" | "generic":
                return str(inner)
            case "resolved_path":
                return self.path(inner)
            case "borrowed_ref":
                lifetime = f"{inner['lifetime']} " if inner["lifetime"] else ""
                mutable = "mut " if inner["is_mutable"] else ""
                return f"&{lifetime}{mutable}{self.type(inner['type'])}"
            case "slice":
                return f"[{self.type(inner)}]"
            case "array":
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "tuple":
                return f"({' '.join(f'{self.type(part)},' for part in inner)})"
            case "impl_trait":
                return f"impl {self.bounds(inner)}"
        raise NotImplementedError(f"a type of the kind {kind}")
