"""Writes a Rust program that names every public item of a release, for `library/COMMIT.rs`.

    python3 -B tests/compat/write_library_program.py CHECKOUT > tests/compat/library/COMMIT.rs

The result is committed because rustdoc's JSON is unstable: this reads that of Rust 1.95. It knows
the kinds of item that releases have had. Another kind stops it, or gives a line that rustc refuses.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from rustdoc import Crate, Json, Workspace

HEADER = """\
// Names every public item of a release. It is only type-checked, never run.
// write_library_program.py has written it. Do not edit it: an error here is a broken promise.
#![allow(unused, unreachable_patterns)]

macro_rules! implements {
    ($type:ty: $($bound:tt)+) => {
        const _: () = { fn check<T: $($bound)+>() {} let _ = check::<$type>; };
    };
}

fn send<F: Future + Send>(future: F) -> F { future }

fn main() {}
"""

RUSTDOC_FOR_JSON = """\
#!/bin/sh
RUSTC_BOOTSTRAP=1 exec rustdoc -Zunstable-options --output-format=json "$@"
"""

UNSTABLE_TRAITS = {"Freeze", "UnsafeUnpin", "StructuralPartialEq", "TrivialClone"}


def document(checkout: Path, *features: str) -> Workspace:
    """Runs rustdoc on `axep` and on the crates of its workspace that it may re-export from."""
    metadata = subprocess.check_output(
        ["cargo", "metadata", "--no-deps", "--format-version=1"], cwd=checkout
    )
    with tempfile.TemporaryDirectory() as folder:
        # With RUSTC_BOOTSTRAP in cargo's own environment, most dependencies would be built again.
        rustdoc = Path(folder, "rustdoc")
        rustdoc.write_text(RUSTDOC_FOR_JSON)
        rustdoc.chmod(0o755)
        command = ["cargo", "doc", "--locked", "--no-deps", "--lib", "--workspace", *features]
        subprocess.check_call(command, cwd=checkout, env={**os.environ, "RUSTDOC": str(rustdoc)})
    return Workspace(Path(json.loads(metadata)["target_directory"], "doc"))


def checks(workspace: Workspace) -> Iterator[str]:
    """One line of Rust for each promise."""
    for path, crate, item in workspace.items:
        yield f"use {path} as _;"
        ((kind, inner),) = item["inner"].items()
        match kind:
            case "module":
                continue
            case "struct":
                yield from fields(crate, path, item)
            case "enum":
                yield from variants(crate, path, item)
            case _:
                raise NotImplementedError(f"{path} is a {kind}")
        for block in crate.items(inner["impls"]):
            for line in implementation(crate, path, block["inner"]["impl"]):
                yield re.sub(r"\bSelf\b", path, line)


def is_exhaustive(item: Json) -> bool:
    return "non_exhaustive" not in item["attrs"]


def members(crate: Crate, kind: Json) -> tuple[dict[str, str], bool]:
    """The public fields of a struct or variant with their types, and whether that is all."""
    if isinstance(kind, str):
        return {}, True
    ((shape, inner),) = kind.items()
    if shape == "tuple":
        ids = [field for field in inner if field is not None]
        is_whole = len(ids) == len(inner)
    else:
        ids = inner["fields"]
        is_whole = not inner["has_stripped_fields"]
    types = {
        field["name"]: crate.type(field["inner"]["struct_field"]) for field in crate.items(ids)
    }
    return types, is_whole


def fields(crate: Crate, path: str, item: Json) -> Iterator[str]:
    types, is_whole = members(crate, item["inner"]["struct"]["kind"])
    for name, field_type in types.items():
        # A raw pointer, unlike a reference, does not follow Deref.
        yield f"const _: fn(&{path}) -> *const {field_type} = |it| &raw const it.{name};"
    if is_whole and is_exhaustive(item):
        pattern = ", ".join(f"{name}: _" for name in types)
        yield f"const _: fn({path}) = |{path} {{ {pattern} }}| ();"


def variants(crate: Crate, path: str, item: Json) -> Iterator[str]:
    patterns = []
    for variant in crate.items(item["inner"]["enum"]["variants"]):
        kind = variant["inner"]["variant"]["kind"]
        types, _ = members(crate, kind)
        bindings = [f"f{position}" for position in range(len(types))]
        rest = [] if is_exhaustive(variant) else [".."]
        pattern = f"{path}::{variant['name']}"
        if "tuple" in kind and not rest:
            pattern += f"({', '.join(bindings)})"
        elif types or rest:
            named = [f"{name}: {binding}" for name, binding in zip(types, bindings, strict=True)]
            pattern += f" {{ {', '.join(named + rest)} }}"
        body = "".join(
            f" let _: *const {field_type} = {binding};"
            for binding, field_type in zip(bindings, types.values(), strict=True)
        )
        yield f"const _: fn(&{path}) = |it| if let {pattern} = it {{{body} }};"
        patterns.append(f"{path}::{variant['name']} {{ .. }}")
    if is_exhaustive(item):
        yield f"const _: fn({path}) = |it| match it {{ {' | '.join(patterns)} => () }};"


def implementation(crate: Crate, path: str, block: Json) -> Iterator[str]:
    if block["trait"] is None:
        for item in crate.items(block["items"]):
            name = f"{path}::{item['name']}"
            if constant := item["inner"].get("assoc_const"):
                yield f"const _: {crate.type(constant['type'])} = {name};"
            else:
                yield function(crate, name, item["inner"]["function"])
        return
    is_unstable = crate.origin(block["trait"]["id"])[-1] in UNSTABLE_TRAITS
    if not (is_unstable or block["blanket_impl"] or block["is_negative"]):
        yield trait(crate, block)


def trait(crate: Crate, block: Json) -> str:
    implementor = crate.type(block["for"])
    bound = crate.path(block["trait"])
    associated = [
        f"{item['name']} = {crate.type(item['inner']['assoc_type']['type'])}"
        for item in crate.items(block["items"])
        if "assoc_type" in item["inner"]
    ]
    if associated:
        opening = f"{bound[:-1]}, " if bound.endswith(">") else f"{bound}<"
        bound = f"{opening}{', '.join(associated)}>"
    if lifetimes := [parameter["name"] for parameter in block["generics"]["params"]]:
        bound = f"for<{', '.join(lifetimes)}> {bound}"
    return f"implements!({implementor}: {bound});"


def function(crate: Crate, name: str, declared: Json) -> str:
    """A pointer of the function's type, or where that cannot be written, a caller of that type."""
    signature = declared["sig"]
    header = declared["header"]
    inputs = [crate.type(input_type) for _, input_type in signature["inputs"]]
    output = crate.type(signature["output"]) if signature["output"] else "()"
    lifetime = ""
    if inputs and inputs[0].startswith("&"):
        # Outside an impl block, nothing says that the result borrows from `self`.
        lifetime = "<'s>"
        inputs[0] = "&'s " + inputs[0][1:]
        output = re.sub(r"&(?!')", "&'s ", output).replace("'_", "'s")
    is_opaque = any("impl " in it for it in [*inputs, output])
    if not (is_opaque or header["is_async"] or header["is_const"]):
        binder = f"for{lifetime} " if lifetime else ""
        return f"const _: {binder}fn({', '.join(inputs)}) -> {output} = {name};"

    arguments = [f"a{position}" for position in range(len(inputs))]
    call = f"{name}({', '.join(arguments)})"
    qualifier = "const " if header["is_const"] else ""
    if header["is_async"]:
        # Programs spawn these futures, so each has to be Send if its arguments are.
        inputs = [f"{it} + Send + Sync" if it.startswith("impl ") else it for it in inputs]
        qualifier = "async "
        call = f"send({call}).await"
    typed = ", ".join(f"{argument}: {it}" for argument, it in zip(arguments, inputs, strict=True))
    return f"const _: () = {{ {qualifier}fn call{lifetime}({typed}) -> {output} {{ {call} }} }};"


def main() -> None:
    checkout = Path(sys.argv[1])
    full = dict.fromkeys(checks(document(checkout)))
    consumer = dict.fromkeys(checks(document(checkout, "--no-default-features")))
    print(HEADER)
    for line in full | consumer:
        if line in full and line in consumer:
            print(line)
        elif line in full:
            print(f'#[cfg(feature = "full")] {line}')
        else:
            print(f'#[cfg(not(feature = "full"))] {line}')


if __name__ == "__main__":
    main()
