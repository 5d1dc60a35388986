"""Reads the names that users depend on out of what a program says about itself.

Each function gives a set of lines, and the release's set has to be a subset of the new program's.
No line holds prose, since help texts and messages may be reworded.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from nodes import Program

# In clap's help an entry is indented by two spaces, or by six if it is a flag with no short form.
ENTRY = re.compile(r"^(?: {2}| {6})(?=\S)", re.MULTILINE)
FLAG = re.compile(r"(?:(?P<short>-\w),? ?)?(?P<long>--[\w-]+)?(?P<value> \[?<)?")


def help_pages(program: Program, words: tuple[str, ...] = ()) -> dict[tuple[str, ...], str]:
    """The short help of a command and of all below it."""
    page = program.output(*words, "-h")
    pages = {words: page}
    section = page.partition("\nCommands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  ([\w-]+)", section, re.MULTILINE):
        if name != "help":
            pages |= help_pages(program, (*words, name))
    return pages


def command_line(program: Program) -> set[str]:
    """Commands, flags, positional arguments, their variables and their possible values."""
    names = set()
    for words, page in help_pages(program).items():
        command = " ".join(["axep", *words])
        names.add(command)
        names.update(f"{command} {name}" for name in _arguments(page))
    return names


def _arguments(page: str) -> Iterator[str]:
    position = 0
    for text in ENTRY.split(page.partition("Usage:")[2])[1:]:
        entry = " ".join(text.split())
        if entry.startswith("-") and (flag := FLAG.match(entry)):
            name = flag["long"] or flag["short"]
            yield f"{name} VALUE" if flag["value"] else name
            if flag["short"]:
                yield f"{flag['short']} is {name}"
        elif entry.startswith(("<", "[")):
            position += 1
            name = f"argument {position}"
            yield name
            if entry.startswith("["):
                yield f"{name} is optional"
            if entry.split()[0].endswith("..."):
                yield f"{name} may be repeated"
        else:
            continue
        for variable in re.findall(r"\[env: (\w+)", entry):
            yield f"{name} from ${variable}"
        for values in re.findall(r"\[possible values: (.*?)\]", entry):
            yield from (f"{name} = {value}" for value in values.split(", "))


class OpenApi:
    """The routes of an OpenAPI document.

    References are followed, so a key is known by its route and not by its Rust type's name.
    """

    def __init__(self, text: str) -> None:
        self._document = json.loads(text)
        self.names: set[str] = set()
        # What a request has to hold, as the containing object and the key.
        self.required_input: set[tuple[str, str]] = set()
        self._types: dict[str, set[str]] = defaultdict(set)
        for path, operations in self._document["paths"].items():
            for method, operation in operations.items():
                self._add_operation(f"{method.upper()} {path}", operation)
        self.names.update(self._types)
        self.names.update(f"{at}: {'|'.join(sorted(types))}" for at, types in self._types.items())

    def _add_operation(self, route: str, operation: Any) -> None:
        self.names.add(route)
        self.names.add(f"{route} has the id {operation['operationId']}")
        self.names.add(f"{route} needs the access {operation.get('x-access')}")
        for parameter in operation["parameters"]:
            name = f"{parameter['in']} {parameter['name']}"
            self._add_schema(f"{route} {name}", parameter["schema"], is_input=True)
            if parameter["required"]:
                self.required_input.add((route, name))
        self._add_body(f"{route} request", operation.get("requestBody", {}), is_input=True)
        for status, response in operation["responses"].items():
            self._add_body(f"{route} {status}", self._resolve(response), is_input=False)

    def _add_body(self, at: str, body: Any, is_input: bool) -> None:
        for media_type, content in body.get("content", {}).items():
            self.names.add(f"{at} as {media_type}")
            self._add_schema(f"{at} $", content.get("schema"), is_input)

    def _add_schema(self, at: str, schema: Any, is_input: bool, open_refs: str = "") -> None:
        if not isinstance(schema, dict):
            return
        children = []
        # A query's tree refers to itself, so a reference is not followed inside itself.
        if (reference := schema.get("$ref")) and reference not in open_refs.split():
            self._add_schema(at, self._resolve(schema), is_input, f"{open_refs} {reference}")
        types = schema.get("type", [])
        self._types[at].update([types] if isinstance(types, str) else types)
        constants = [schema["const"]] if "const" in schema else schema.get("enum", [])
        self.names.update(f"{at} = {json.dumps(value)}" for value in constants)
        for key in schema.get("required", []):
            if is_input:
                self.required_input.add((at, key))
            else:
                self.names.add(f"{at}.{key} is always there")
        for combinator in ("allOf", "anyOf", "oneOf"):
            children += [(at, part) for part in schema.get(combinator, [])]
        children += [(f"{at}.{key}", part) for key, part in schema.get("properties", {}).items()]
        children += [(f"{at}[]", part) for part in schema.get("prefixItems", [])]
        children.append((f"{at}[]", schema.get("items")))
        children.append((f"{at}.*", schema.get("additionalProperties")))
        for path, child in children:
            self._add_schema(path, child, is_input, open_refs)

    def _resolve(self, value: Any) -> Any:
        if "$ref" not in value:
            return value
        target = self._document
        for key in value["$ref"].split("/")[1:]:
            target = target[key]
        return target


def soap(wsdl: str) -> set[str]:
    """Every element of a WSDL with its attributes, but for the address of the node."""

    def paths(element: ElementTree.Element, parent: str) -> Iterator[str]:
        attributes = sorted(item for item in element.attrib.items() if item[0] != "location")
        tag = element.tag.rpartition("}")[2]
        path = f"{parent}/{tag}" + "".join(f"[{name}={value}]" for name, value in attributes)
        yield path
        for child in element:
            yield from paths(child, path)

    return set(paths(ElementTree.fromstring(wsdl), ""))


def metrics(text: str) -> set[str]:
    """The metric families with their types, and the samples with the names of their labels."""
    names = set(re.findall(r"^# TYPE (.*)", text, re.MULTILINE))
    for name, labels in re.findall(r"^(\w+)(\{.*\})?", text, re.MULTILINE):
        names.add(name)
        names.update(f"{name}{{{label}}}" for label in re.findall(r'(\w+)="', labels))
    return names


def json_keys(value: Any, at: str) -> set[str]:
    """The path of every key in a value, and the type of each value that is not null."""
    names = {at}
    if isinstance(value, dict):
        for key, item in value.items():
            names |= json_keys(item, f"{at}.{key}")
    elif isinstance(value, list):
        for item in value:
            names |= json_keys(item, f"{at}[]")
    if value is not None:
        names.add(f"{at}: {'number' if type(value) in (int, float) else type(value).__name__}")
    return names
